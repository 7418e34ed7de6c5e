/* Gauss-Seidel sweeps over overlapping patches of a symmetric CSR matrix. */

/* For each patch, store the inverse of the Cholesky factor of its block, packed by rows.
 * A row that depends on those before it gets zeros, so semidefinite blocks do no harm.
 * Returns 1 if memory runs out. */
WIDE int factor(idx size, csr A, idx patches, csr patch, idx widest, double* inverse)
{
  idx* place = calloc(size + 1, sizeof(idx));
  double* a = malloc(2 * (widest + 1) * sizeof(double));
  if (!place || !a)
    return free(place), free(a), 1;
  double* l = a + widest + 1;
  for (idx p = 0; p < patches; ++p)
  {
    const idx* in = patch.column + patch.row[p];
    const idx n = patch.row[p + 1] - patch.row[p];
    double* restrict w = inverse;
    for (idx i = 0; i < n; w += ++i)
    {
      place[in[i]] = i + 1;
      for (idx j = 0; j <= i + 1; ++j)
        a[j] = 0;
      for (idx k = A.row[in[i]]; k < A.row[in[i] + 1]; ++k)
        a[place[A.column[k]]] = A.value[k];
      double pivot = a[i + 1];
      const double* u = inverse;
      for (idx j = 0; j < i; u += ++j)
      {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (idx k = 0; k <= j; ++k)
          sum += u[k] * a[k + 1];
        l[j] = sum;
        pivot -= sum * sum;
      }
      const double scale = pivot > 1e-10 * a[i + 1] && pivot > 0 ? 1 / sqrt(pivot) : 0;
      for (idx k = 0; k < i; ++k)
        w[k] = 0;
      w[i] = scale;
      u = inverse;
      for (idx j = 0; j < i; u += ++j)
        for (idx k = 0; k <= j; ++k)
          w[k] -= scale * l[j] * u[k];
    }
    for (idx i = 0; i < n; ++i)
      place[in[i]] = 0;
    inverse = w;
  }
  return free(place), free(a), 0;
}

static inline double residual(csr A, idx i, const double* b, const double* x)
{
  const idx *column = A.column + A.row[i], *end = A.column + A.row[i + 1];
  const double* value = A.value + A.row[i];
  double sum[4] = {b[i], 0, 0, 0};
  for (; column + 4 <= end; column += 4, value += 4)
    for (int k = 0; k < 4; ++k)
      sum[k] -= value[k] * x[column[k]];
  for (; column < end; ++column, ++value)
    sum[0] -= *value * x[*column];
  return sum[0] + sum[1] + (sum[2] + sum[3]);
}

/* Solve on each patch in turn, forwards or backwards. `work` holds 2 * widest numbers. */
WIDE void sweep(csr A, idx patches, csr patch, const double* inverse, int64_t stored,
                int backwards, const double* b, double* x, double* work)
{
  inverse += backwards ? stored : 0;
  for (idx q = 0; q < patches; ++q)
  {
    const idx p = backwards ? patches - 1 - q : q;
    const idx* in = patch.column + patch.row[p];
    const idx n = patch.row[p + 1] - patch.row[p];
    if (n == 1)
    {
      const int64_t ahead = (int64_t)A.row[*in] + (backwards ? -256 : 256);
      __builtin_prefetch(A.value + ahead), __builtin_prefetch(A.value + ahead + 8);
      __builtin_prefetch(A.column + ahead);
      const double u = backwards ? *--inverse : *inverse++;
      x[*in] += u * u * residual(A, *in, b, x);
      continue;
    }
    double *restrict r = work, *restrict d = work + n;
    for (idx i = 0; i < n; ++i)
      r[i] = residual(A, in[i], b, x), d[i] = 0;
    inverse -= backwards ? n * (n + 1) / 2 : 0;
    const double* u = inverse;
    for (idx i = 0; i < n; u += ++i)
    {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (idx k = 0; k <= i; ++k)
        sum += u[k] * r[k];
      for (idx k = 0; k <= i; ++k)
        d[k] += sum * u[k];
    }
    inverse = backwards ? inverse : u;
    for (idx i = 0; i < n; ++i)
      x[in[i]] += d[i];
  }
}
