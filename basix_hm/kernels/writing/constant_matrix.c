/* The matrix of a form whose coefficients are constant in the cell, as a combination of matrices
 * of the reference cell. */

static inline int padded(int count) { return (count + LANES - 1) / LANES * LANES; }

/* The derivatives of one order of an element's basis. */
typedef struct
{
  int dofs, derivatives, modes;
  const double *columns, *scales; /* Their modes on the reference cell: a table, and row factors. */
  const double* chain;            /* (physical, reference) derivatives in this cell. */
} order;

/* S[b][c][i][j]: the integral of derivative b of test function i times c of trial function j. */
static void integrate_products(order v, order u, double* S)
{
  const int modes = v.modes < u.modes ? v.modes : u.modes;
  const int v_line = padded(v.derivatives * v.modes), u_line = padded(u.derivatives * u.modes);
  for (int b = 0; b < v.derivatives * v.modes; b += v.modes)
    for (int c = 0; c < u.derivatives * u.modes; c += u.modes)
      for (int i = 0; i < v.dofs; ++i)
        for (int j = 0; j < u.dofs; ++j)
        {
          double sum = 0;
          for (int p = 0; p < modes; ++p)
            sum += (v.scales[b + p] * v.columns[i * v_line + b + p])
                   * (u.scales[c + p] * u.columns[j * u_line + c + p]);
          *S++ = sum;
        }
}

/* Add to `block` the terms with the coefficients C of physical derivatives: (test, trial).
 * S is filled on first use. */
static inline void add_terms(order v, order u, const scalar* C, double* S, int* is_filled,
                             scalar* restrict block)
{
  const int rows = v.derivatives, columns = u.derivatives, size = v.dofs * u.dofs;
  int is_used = 0, is_symmetric = v.columns == u.columns;
  for (int a = 0; a < rows; ++a)
    for (int c = 0; c < columns; ++c)
    {
      is_used |= C[a * columns + c] != 0;
      is_symmetric = is_symmetric && C[a * columns + c] == C[c * columns + a];
    }
  if (!is_used)
    return;
  if (!*is_filled)
    integrate_products(v, u, S), *is_filled = 1;

  scalar sum[size];
  memset(sum, 0, sizeof sum);
  for (int b = 0; b < rows; ++b)
  {
    scalar left[columns], G[columns];
    memset(left, 0, sizeof left), memset(G, 0, sizeof G);
    for (int a = 0; a < rows; ++a)
      for (int c = 0; c < columns; ++c)
        left[c] += v.chain[a * rows + b] * C[a * columns + c];
    for (int a = 0; a < columns; ++a)
      for (int c = 0; c < columns; ++c)
        G[c] += left[a] * u.chain[a * columns + c];
    /* Of symmetric terms, half and their transpose are enough. */
    if (is_symmetric)
      G[b] /= 2;
    for (int c = is_symmetric ? b : 0; c < columns; ++c)
      for (int i = 0; i < size; ++i)
        sum[i] += G[c] * S[(b * columns + c) * size + i];
  }
  for (int i = 0; i < v.dofs; ++i)
    for (int j = 0; j < u.dofs; ++j)
      block[i * u.dofs + j] += sum[i * u.dofs + j] + (is_symmetric ? sum[j * u.dofs + i] : 0);
}
