/* Reads the shape, then rows of columns and a response. Prints the status, the log-likelihood, and each estimate and error. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "bernoulli.h"

int main(void)
{
    size_t n, size;
    if (scanf("%zu %zu", &n, &size) != 2) return 1;
    double *x = calloc(n * size, sizeof *x), *y = calloc(n, sizeof *y);
    for (size_t i = 0; i < n; i++)
        for (size_t a = 0; a <= size; a++)
            if (scanf("%lf", a < size ? x + i * size + a : y + i) != 1) return 1;

    const bernoulli_data data = {.n = n, .y = y, .columns = {size}, .x = {x}};
    double *beta = calloc(size, sizeof *beta), *covariance = calloc(size * size, sizeof *covariance);
    double *workspace = malloc(bernoulli_workspace(&data) * sizeof *workspace);
    bernoulli_result result;
    const int status = bernoulli_fit(&data, 100, beta, covariance, &result, workspace);
    printf("%d %.17g\n", status, result.loglik);
    for (size_t a = 0; a < size; a++) printf("%.17g %.17g\n", beta[a], sqrt(covariance[a * size + a]));
    return 0;
}
