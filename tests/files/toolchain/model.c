/* A stand-in for a compiled model: a unit normal `mu` around MEAN, behind BridgeStan's C interface. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int bs_major_version = 2, bs_minor_version = MINOR, bs_patch_version = 0;
static volatile int callers;

static void (*printer)(const char *, size_t);
int printers_set;

int bs_set_print_callback(void (*callback)(const char *, size_t), char **error) {
  __sync_fetch_and_add(&printers_set, 1);
  printer = callback;
  return 0;
}

/* It prints as Stan does, and then as a user's C++ might. */
void *bs_model_construct(const char *data, unsigned seed, char **error) {
#ifdef PRINTS
  if (printer) printer("loaded\n", 7); else puts("loaded");
  puts("past the callback");
#endif
  return malloc(1);
}

void bs_model_destruct(void *model) { free(model); }
void *bs_rng_construct(unsigned seed, char **error) { return malloc(1); }
void bs_rng_destruct(void *rng) { free(rng); }
const char *bs_name(void *model) { return "stand_in"; }
const char *bs_model_info(void *model) { return "STAN_THREADS=false"; }
const char *bs_param_names(void *model, bool tp, bool gq) { return "mu"; }
const char *bs_param_unc_names(void *model) { return "mu"; }
int bs_param_num(void *model, bool tp, bool gq) { return 1; }
int bs_param_unc_num(void *model) { return 1; }

int bs_param_constrain(void *model, bool tp, bool gq, double *x, double *out, void *rng, char **e) {
  *out = *x;
  return 0;
}

/* Slow enough to be worth threads, and rejects any call that overlaps another. */
int bs_log_density(void *model, bool propto, bool jacobian, double *x, double *out, char **error) {
  int overlapping = __sync_fetch_and_add(&callers, 1);
  usleep(1);
  *out = -0.5 * (*x - MEAN) * (*x - MEAN);
  __sync_fetch_and_sub(&callers, 1);
  return overlapping;
}

int bs_log_density_gradient(void *m, bool p, bool j, double *x, double *out, double *slope, char **e) {
  *slope = MEAN - *x;
  return bs_log_density(m, p, j, x, out, e);
}

#define UNUSED(name) int name() { return 0; }
UNUSED(bs_free_error_msg) UNUSED(bs_param_unconstrain)
UNUSED(bs_param_unconstrain_json) UNUSED(bs_log_density_hessian)
UNUSED(bs_log_density_hessian_vector_product)
#if MINOR >= 9
UNUSED(bs_param_initialize)
#endif
