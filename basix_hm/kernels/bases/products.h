/* The dense products of all forms. The lines of matrices are padded to a multiple of LANES. */

/* Y += M X, where M is real and stored by columns, `line` apart. X and Y have this width. */
void hm_product(int rows, int columns, int width, const double* M, int line, const scalar* X,
                scalar* Y);

/* y += M x and y += M^T x for vectors. They may read up to LANES finite entries past the end of M. */
void hm_times(int rows, int columns, const double* M, int line, const scalar* x, scalar* y);
void hm_transpose_times(int rows, int columns, const double* M, int line, const scalar* x, scalar* y);

/* All derivatives by Y of one order of a basis, at points: (derivatives, points, width). They come
 * from the modes at the points (modes, points) and `of_basis` (derivatives, modes, width). */
void hm_tabulate(int derivatives, int points, int modes, int width, const double* at_points,
                 const double* of_basis, double* table);

/* One derivative of a basis at points: the combination `chain` of the matrices (points, width) in
 * `table`. Without a chain, the first of them. */
typedef struct
{
  const double *table, *chain;
  int derivatives, width;
} hm_derivative;

/* The factor D, at each point, of the product of two derivatives. */
typedef struct
{
  int test, trial;
  const scalar* D;
} hm_term;

/* block += B_test^T D B_trial for each term. Those with the same test derivative come together. */
void hm_add_terms(int points, int rows, int count, const hm_derivative* B, int terms,
                  const hm_term* term, scalar* block);

/* The same for one term on modes or stock DOFs, with tables (rows, points) and (columns, points). */
void hm_add_on_jets(int points, int rows, int columns, const double* test, const double* trial,
                    const scalar* D, scalar* A, int line);
