/* Curved cells. geometry/curved_dofs.py has the mathematics, and the same steps in NumPy. */

/* One step of the recurrence for the orthonormal polynomials; see curved.py. */
typedef struct
{
  int axis, last, before_last;
  double a, b, c;
} hm_recurrence;

/* The shape of the cells, and the polynomials on them. */
typedef struct
{
  int n, nodes;
  const double* reference_nodes;
  double first_mode;
  const hm_recurrence* steps;
} hm_geometry;

/* The DOFs of one order on one sub-simplex: each product of normals, with each weight. */
typedef struct
{
  int dimension, points, products, weights, derivatives, modes;
  const double* shape;    /* The geometry's basis, and its tangential derivatives: (., nodes, points). */
  const double* rule;     /* The weights times those of the quadrature: (weights, points). */
  const double* of_basis; /* The derivatives of the basis: (derivatives, modes, padded DOFs). */
  void (*powers)(const double* normals, double* in_derivatives);
} hm_group;

int hm_is_curved(const hm_geometry* g, const double* x, double tolerance);

/* The first `count` polynomials at the points of a `shape` table, in a cell with the nodes Y. */
void hm_modes_at(const hm_geometry* g, const double* Y, const double* shape, int points, int count,
                 double* restrict modes);

/* The map from physical to reference DOFs, by columns and then by rows. `cell` starts with the
 * nodes Y and the gradients of Y. For each group follow the straight normals, and the number of each
 * stored weight among the cell's own. */
void hm_curved_map(const hm_geometry* g, const double* x, const double* cell, int dofs, int groups,
                   const hm_group* group, double* restrict work, double* restrict map);

/* The place for a cell in a small table of those seen lately, or NULL without memory for that. It
 * has the `count` coordinates x of the last cell that was put there, and then `size` values. */
double* hm_place_of(double** table, const double* x, int count, int size);
