/* See products.h. */

#if defined(__AVX512F__)
enum { VECTOR = 8 };
#elif defined(__AVX__)
enum { VECTOR = 4 };
#else
enum { VECTOR = 2 };
#endif
typedef double vector __attribute__((vector_size(VECTOR * sizeof(double)), aligned(8), may_alias));

/* The real numbers in a scalar. */
enum { PARTS = sizeof(scalar) / sizeof(double) };
/* So many sums stay in registers. That hides the latency of two multiply-adds in each cycle. */
enum { TILE = 8 };
/* Points are taken so few at a time that the derivatives at them fit in these many doubles. They
 * then stay in the cache. */
enum { CACHED = 16384, MOST_POINTS = 24 };

static inline __attribute__((always_inline)) void
tile(int height, int columns, int vectors, const double* M, int line, const vector* X, vector* Y)
{
  for (int k = 0; k < vectors; ++k)
  {
    vector sums[TILE] = {0};
    for (int j = 0; j < columns; ++j)
#pragma GCC unroll 8
      for (int r = 0; r < height; ++r)
        sums[r] += M[j * line + r] * X[j * vectors + k];
#pragma GCC unroll 8
    for (int r = 0; r < height; ++r)
      Y[r * vectors + k] += sums[r];
  }
}

static void real_product(int rows, int columns, int width, const double* M, int line,
                         const double* X, double* Y)
{
  int i = 0;
  for (; i + TILE <= rows; i += TILE)
    tile(TILE, columns, width / VECTOR, M + i, line, (const vector*)X, (vector*)(Y + i * width));
  /* A constant height lets the compiler unroll the tile. */
#pragma GCC unroll 8
  for (int height = 1; height < TILE; ++height)
    if (rows - i == height)
      tile(height, columns, width / VECTOR, M + i, line, (const vector*)X, (vector*)(Y + i * width));
}

void hm_product(int rows, int columns, int width, const double* M, int line, const scalar* X,
                scalar* Y)
{
  real_product(rows, columns, PARTS * width, M, line, (const double*)X, (double*)Y);
}

/* So many vectors of M x, for the real or the imaginary part of x. */
static inline __attribute__((always_inline)) void
strip(int vectors, int columns, const double* M, int line, const double* x, vector* result)
{
  vector sums[TILE] = {0};
  for (int j = 0; j < columns; ++j)
#pragma GCC unroll 8
    for (int r = 0; r < vectors; ++r)
      sums[r] += ((const vector*)(M + j * line))[r] * x[PARTS * j];
#pragma GCC unroll 8
  for (int r = 0; r < vectors; ++r)
    result[r] = sums[r];
}

void hm_times(int rows, int columns, const double* M, int line, const scalar* x, scalar* y)
{
  for (int part = 0; part < PARTS; ++part)
    for (int i = 0; i < rows; i += TILE * VECTOR)
    {
      const int count = rows - i < TILE * VECTOR ? rows - i : TILE * VECTOR;
      double sums[TILE * VECTOR];
#pragma GCC unroll 8
      for (int vectors = 1; vectors <= TILE; ++vectors)
        if ((count + VECTOR - 1) / VECTOR == vectors)
          strip(vectors, columns, M + i, line, (const double*)x + part, (vector*)sums);
      for (int r = 0; r < count; ++r)
        ((double*)(y + i + r))[part] += sums[r];
    }
}

void hm_transpose_times(int rows, int columns, const double* M, int line, const scalar* x, scalar* y)
{
  const int vectors = (rows + VECTOR - 1) / VECTOR;
  vector padded[vectors];
  for (int part = 0; part < PARTS; ++part)
  {
    padded[vectors - 1] = (vector){0};
    for (int i = 0; i < rows; ++i)
      ((double*)padded)[i] = ((const double*)(x + i))[part];
    for (int j = 0; j < columns; ++j)
    {
      vector sum = {0};
      for (int k = 0; k < vectors; ++k)
        sum += ((const vector*)(M + j * line))[k] * padded[k];
#pragma GCC unroll 8
      for (int half = VECTOR / 2; half; half /= 2)
#pragma GCC unroll 8
        for (int r = 0; r < half; ++r)
          sum[r] += sum[r + half];
      ((double*)(y + j))[part] += sum[0];
    }
  }
}

void hm_tabulate(int derivatives, int points, int modes, int width, const double* at_points,
                 const double* of_basis, double* table)
{
  memset(table, 0, sizeof *table * derivatives * points * width);
  for (int b = 0; b < derivatives; ++b)
    real_product(points, modes, width, at_points, points, of_basis + b * modes * width,
                 table + b * points * width);
}

/* A derivative at `count` points from `first` on. It may be computed into `room`. */
static const double* at_points(hm_derivative B, int points, int first, int count, double* room)
{
  const double* table = B.table + first * B.width;
  if (!B.chain)
    return table;
  for (int i = 0; i < count * B.width; i += VECTOR)
  {
    vector sum = {0};
    for (int b = 0; b < B.derivatives; ++b)
      sum += B.chain[b] * *(const vector*)(table + b * points * B.width + i);
    *(vector*)(room + i) = sum;
  }
  return room;
}

void hm_add_terms(int points, int rows, int count, const hm_derivative* B, int terms,
                  const hm_term* term, scalar* block)
{
  const int height = B[term->test].width, width = B[term->trial].width;
  const int line = height > width ? height : width, most = CACHED / (count * line) + 1;
  const int step = most < MOST_POINTS ? most : MOST_POINTS;
  _Alignas(sizeof(vector)) double room[count][step * line];
  _Alignas(sizeof(vector)) scalar X[step * width];
  const double* values[count];
  for (int first = 0; first < points; first += step)
  {
    const int taken = points - first < step ? points - first : step;
    for (int b = 0; b < count; ++b)
      values[b] = at_points(B[b], points, first, taken, room[b]);
    for (const hm_term *t = term, *end = term; t < term + terms; t = end)
    {
      while (end < term + terms && end->test == t->test)
        ++end;
      for (int q = 0; q < taken; ++q)
        for (int j = 0; j < width; j += LANES)
        {
          scalar sum[LANES] = {0};
          for (const hm_term* s = t; s < end; ++s)
#pragma omp simd
            for (int i = 0; i < LANES; ++i)
              sum[i] += s->D[first + q] * values[s->trial][q * width + j + i];
          memcpy(X + q * width + j, sum, sizeof sum);
        }
      hm_product(rows, taken, width, values[t->test], height, X, block);
    }
  }
}

void hm_add_on_jets(int points, int rows, int columns, const double* test, const double* trial,
                    const scalar* D, scalar* A, int line)
{
  for (int i = 0; i < rows; ++i)
    for (int j = 0; j < columns; ++j)
    {
      scalar sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int q = 0; q < points; ++q)
        sum += D[q] * (test[i * points + q] * trial[j * points + q]);
      A[i * line + j] += sum;
    }
}
