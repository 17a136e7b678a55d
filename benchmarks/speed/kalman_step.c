// What one step of a refit computes for one factor: the Kalman filter a cell at a time, its derivatives along 8
// coordinates, the gradient and Fisher's information. `FisherObjective.evaluate` has the equations.
#include <math.h>
#include <string.h>

#define COORDINATES 8
#define EACH(k) for (int k = 0; k < COORDINATES; k++)

typedef struct {
  double value, slope[COORDINATES];
} Dual;

// `measurement` has each cell's offset c, loading z and noise variance h. `dynamics` has the first state's mean and
// variance, and then the step's shift, decay and variance.
double evaluate(int dates, int cells, const double *y, const Dual *measurement, const Dual *dynamics, double *gradient,
                double *restrict information) {
  Dual x = dynamics[0], P = dynamics[1];
  const Dual shift = dynamics[2], T = dynamics[3], Q = dynamics[4];
  double value = 0;
  memset(gradient, 0, sizeof(double) * COORDINATES);
  memset(information, 0, sizeof(double) * COORDINATES * COORDINATES);
  for (int t = 0; t < dates; t++) {
    for (int cell = 0; cell < cells; cell++) {
      const Dual c = measurement[3 * cell], z = measurement[3 * cell + 1], h = measurement[3 * cell + 2];
      double M = P.value * z.value;
      double F = z.value * M + h.value;
      double p = 1 / F;
      double K = M * p;
      double v = y[t * cells + cell] - c.value - z.value * x.value;
      double dv[COORDINATES], d_log_F[COORDINATES];
      EACH(k) {
        double dM = P.slope[k] * z.value + P.value * z.slope[k];
        d_log_F[k] = (z.slope[k] * M + z.value * dM + h.slope[k]) * p;
        dv[k] = -c.slope[k] - z.slope[k] * x.value - z.value * x.slope[k];
        double dK = dM * p - K * d_log_F[k];
        x.slope[k] += dK * v + K * dv[k];
        P.slope[k] -= dK * M + K * dM;
        gradient[k] -= d_log_F[k] * (1 - p * v * v) / 2 + p * v * dv[k];
      }
      EACH(j) EACH(k) information[j * COORDINATES + k] += p * dv[j] * dv[k] + d_log_F[j] * d_log_F[k] / 2;
      x.value += K * v;
      P.value -= K * M;
      value -= (log(2 * M_PI * F) + p * v * v) / 2;
    }
    EACH(k) {
      x.slope[k] = shift.slope[k] + T.slope[k] * x.value + T.value * x.slope[k];
      P.slope[k] = Q.slope[k] + 2 * T.value * T.slope[k] * P.value + T.value * T.value * P.slope[k];
    }
    x.value = shift.value + T.value * x.value;
    P.value = Q.value + T.value * T.value * P.value;
  }
  return value;
}

// So that the time of a call from Python does not count.
double repeat(int times, int dates, int cells, const double *y, const Dual *measurement, const Dual *dynamics,
              double *gradient, double *information) {
  volatile double value = 0;
  while (times--) value = evaluate(dates, cells, y, measurement, dynamics, gradient, information);
  return value;
}
