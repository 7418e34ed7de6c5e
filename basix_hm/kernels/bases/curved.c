/* See curved.h. Vectors have three entries in every dimension, as DOLFINx's nodes do. */

/* The iteration for the nearest orthonormal vectors converges quadratically, to within this. It
 * takes the most steps where a side turns by nearly a right angle. */
static const double ORTHONORMAL = 1e-9;
enum { MOST_STEPS = 60 };

static double dot(const double* a, const double* b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static void add(int count, double* restrict y, double c, const double* restrict x)
{
  for (int i = 0; i < count; ++i)
    y[i] += c * x[i];
}

int hm_is_curved(const hm_geometry* g, const double* x, double tolerance)
{
  const int n = g->n;
  double largest = 0;
  for (int i = 0; i < 3 * (n + 1); ++i)
    largest = fabs(x[i]) > largest ? fabs(x[i]) : largest;
  for (int p = n + 1; p < g->nodes; ++p)
    for (int i = 0; i < n; ++i)
    {
      double move = x[3 * p + i] - x[i];
      for (int j = 0; j < n; ++j)
        move -= g->reference_nodes[n * p + j] * (x[3 * (j + 1) + i] - x[i]);
      if (fabs(move) > tolerance * largest)
        return 1;
    }
  return 0;
}

void hm_modes_at(const hm_geometry* g, const double* Y, const double* shape, int points, int count,
                 double* restrict modes)
{
  /* Along each axis, a Jacobi polynomial of t / s is multiplied by a power of s. */
  double t[g->n][points], s[g->n][points];
  memset(t, 0, sizeof t);
  for (int i = 0; i < g->n; ++i)
    for (int p = 0; p < g->nodes; ++p)
      add(points, t[i], Y[g->n * p + i], shape + p * points);
  for (int q = 0; q < points; ++q)
  {
    double rest = 1;
    for (int i = g->n - 1; i >= 0; --i)
    {
      s[i][q] = rest;
      rest -= t[i][q];
      t[i][q] -= rest;
    }
    modes[q] = g->first_mode;
  }
  for (int p = 1; p < count; ++p)
  {
    const hm_recurrence r = g->steps[p];
    const double *T = t[r.axis], *S = s[r.axis];
    const double *last = modes + r.last * points, *before = modes + r.before_last * points;
#pragma omp simd
    for (int q = 0; q < points; ++q)
      modes[p * points + q] = (r.a * T[q] + r.b * S[q]) * last[q] - r.c * S[q] * S[q] * before[q];
  }
}

/* Turn the normals of a straight sub-simplex by the least rotation that makes them normal to the
 * tangents: project them, and take the nearest orthonormal vectors. */
static void turn(int count, double normals[][3], int dimension, double tangents[][3])
{
  for (int i = 0; i < dimension; ++i)
  {
    const double square = dot(tangents[i], tangents[i]);
    for (int j = i + 1; j < dimension; ++j)
      add(3, tangents[j], -dot(tangents[j], tangents[i]) / square, tangents[i]);
    for (int j = 0; j < count; ++j)
      add(3, normals[j], -dot(normals[j], tangents[i]) / square, tangents[i]);
  }
  double misfit = 1;
  for (int step = 0; step < MOST_STEPS && misfit > ORTHONORMAL; ++step)
  {
    double old[3][3];
    memcpy(old, normals, count * sizeof old[0]);
    misfit = 0;
    for (int i = 0; i < count; ++i)
      for (int j = 0; j < count; ++j)
      {
        const double error = dot(old[i], old[j]) - (i == j);
        add(3, normals[i], -error / 2, old[j]);
        misfit += fabs(error);
      }
  }
}

/* At each point, the products of derivatives along the true normals in terms of those by Y:
 * (products * derivatives, points). */
static void true_derivatives(const hm_geometry* g, const double* x, const double* gradients,
                             const hm_group* f, const double* straight, double* restrict out)
{
  const int n = g->n, count = n - f->dimension, size = f->products * f->derivatives;
  double along[f->dimension + 1][n][f->points];
  memset(along, 0, sizeof along);
  for (int d = 0; d < f->dimension; ++d)
    for (int i = 0; i < n; ++i)
      for (int p = 1; p < g->nodes; ++p)
        add(f->points, along[d][i], x[3 * p + i] - x[i],
            f->shape + ((d + 1) * g->nodes + p) * f->points);
  for (int q = 0; q < f->points; ++q)
  {
    double tangents[3][3] = {0}, normals[3][3] = {0}, by_Y[3][3] = {0}, powers[size];
    for (int i = 0; i < n; ++i)
    {
      for (int d = 0; d < f->dimension; ++d)
        tangents[d][i] = along[d][i][q];
      for (int j = 0; j < count; ++j)
        normals[j][i] = straight[n * j + i];
    }
    turn(count, normals, f->dimension, tangents);
    for (int j = 0; j < count; ++j)
      for (int k = 0; k < n; ++k)
        for (int i = 0; i < n; ++i)
          by_Y[j][k] += gradients[n * k + i] * normals[j][i];
    f->powers(by_Y[0], powers);
    for (int k = 0; k < size; ++k)
      out[k * f->points + q] = powers[k];
  }
}

/* Gauss and Jordan's elimination with partial pivoting, on rows that hold a matrix and, from `line`
 * on, the identity. Each row is scaled first, since DOFs have different powers of h. */
static void invert(int size, int line, double* rows, double* restrict map)
{
  double* row[size];
  for (int i = 0; i < size; ++i)
  {
    double largest = 0;
    row[i] = rows + 2 * line * i;
    row[i][line + i] = 1;
    for (int j = 0; j < size; ++j)
      largest = fabs(row[i][j]) > largest ? fabs(row[i][j]) : largest;
    for (int j = 0; j < 2 * line; ++j)
      row[i][j] *= 1 / largest;
  }
  for (int k = 0; k < size; ++k)
  {
    int best = k;
    for (int i = k + 1; i < size; ++i)
      best = fabs(row[i][k]) > fabs(row[best][k]) ? i : best;
    double* pivot = row[best];
    row[best] = row[k], row[k] = pivot;
    const int first = k - k % LANES;
    const double scale = 1 / pivot[k];
    for (int j = first; j < 2 * line; ++j)
      pivot[j] *= scale;
    for (int i = 0; i < size; ++i)
      if (i != k)
        add(2 * line - first, row[i] + first, -row[i][k], pivot + first);
  }
  for (int i = 0; i < size; ++i)
    for (int j = 0; j < size; ++j)
      map[j * line + i] = map[(size + i) * line + j] = row[i][line + j];
}

void hm_curved_map(const hm_geometry* g, const double* x, const double* cell, int dofs, int groups,
                   const hm_group* group, double* restrict work, double* restrict map)
{
  const int n = g->n, line = (dofs + LANES - 1) / LANES * LANES;
  const double *gradients = cell + n * g->nodes, *next = gradients + n * n;
  double *row = work, *modes = work + 2 * line * dofs;
  memset(work, 0, 2 * line * dofs * sizeof *work);
  for (const hm_group* f = group; f < group + groups; ++f)
  {
    const int points = f->points;
    const double *normals = next, *stored = normals + n * (n - f->dimension);
    next = stored + f->weights;
    /* The first group of a sub-simplex has the lowest order, and so the most modes. */
    if (f == group || f->shape != f[-1].shape)
      hm_modes_at(g, cell, f->shape, points, f->modes, modes);
    double powers[f->products * f->derivatives][points], factor[points];
    if (f->powers)
      true_derivatives(g, x, gradients, f, normals, powers[0]);
    for (int a = 0; a < f->products; ++a)
      for (int w = 0; w < f->weights; ++w, row += 2 * line)
        for (int b = 0; b < f->derivatives; ++b)
        {
          const double* rule = f->rule + (int)stored[w] * points;
          for (int q = 0; q < points; ++q)
            factor[q] = f->powers ? rule[q] * powers[a * f->derivatives + b][q] : rule[q];
          for (int p = 0; p < f->modes; ++p)
          {
            double moment = 0;
#pragma omp simd reduction(+ : moment)
            for (int q = 0; q < points; ++q)
              moment += factor[q] * modes[p * points + q];
            add(line, row, moment, f->of_basis + (b * f->modes + p) * line);
          }
        }
  }
  invert(dofs, line, work, map);
}

/* The table holds the curved cells of a coarse mesh, on which they take most of the time. */
enum { TABLE_DOUBLES = 1 << 19 };

double* hm_place_of(double** table, const double* x, int count, int size)
{
  const int places = TABLE_DOUBLES / (count + size);
  if (!places || !(*table || (*table = calloc(TABLE_DOUBLES, sizeof **table))))
    return NULL;
  /* Fowler, Noll and Vo's hash. */
  uint32_t hash = 2166136261u;
  for (size_t i = 0; i < count * sizeof *x; ++i)
    hash = (hash ^ ((const unsigned char*)x)[i]) * 16777619u;
  return *table + hash % places * (count + size);
}
