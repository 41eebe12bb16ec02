/* Runs the fused pass where there is no Python. Reads the rows [x, y] and then beta from the standard input, and
   writes L (less its constant), the gradient and the Hessian. ROWS and WIDTH are given to the compiler. */
#include "pass.c"
#include <stdio.h>

void glmgen_block(size_t n, int mode, const double *const *in, double *const *out);

static double rows[ROWS][WIDTH + 1], beta[WIDTH], result[1 + WIDTH + WIDTH * WIDTH];

int main(void)
{
    if (!fread(rows, sizeof rows, 1, stdin) || !fread(beta, sizeof beta, 1, stdin)) return 1;
    const glmgen_array y = {(uintptr_t)&rows[0][WIDTH], sizeof rows[0], 0, TYPE_double}, no_offset = {0};
    const glmgen_piece x = {.width = WIDTH, .values = {(uintptr_t)rows, sizeof rows[0], sizeof(double), TYPE_double}};
    const glmgen_model model = {ROWS, WIDTH, 1, 1, &x, (size_t[]){0}, &no_offset, .block = glmgen_block};
    if (glmgen_pass(&model, TASK_HESSIAN, &y, 1, beta, 0, ROWS, result)) return 1;
    glmgen_fold(WIDTH, result + 1 + WIDTH);
    return !fwrite(result, sizeof result, 1, stdout);
}
