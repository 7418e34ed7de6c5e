// A flat slab of 24 x 18 m on 4 x 3 columns, with drop panels, an opening and two rooms.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 24, 18};
Rectangle(2) = {10.5, 11.5, 0, 3, 2.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Rectangle(4) = {3.5, 3.5, 0, 6.5, 4};
Rectangle(5) = {17, 10.5, 0, 4, 4.5};
For k In {0:11}
  x[k] = 1.5 + 7 * (k % 4);
  y[k] = 1.5 + 7.5 * Floor(k / 4);
  Rectangle(10 + k) = {x[k] - 1, y[k] - 1, 0, 2, 2};
EndFor
For k In {0:11}
  Point(1000 + k) = {x[k], y[k], 0};
EndFor
// This makes the mesh follow all the borders, and puts a vertex at each column.
BooleanFragments{Surface{:}; Point{1000:1011}; Delete;}{}

Physical Surface("slab") = Surface{:};
Physical Surface("archive") = {4};
Physical Surface("plant") = {5};
Physical Surface("drops") = {10:21};
Physical Point("columns") = {1000:1011};
MeshSize{PointsOf{Surface{:};}} = 2;
