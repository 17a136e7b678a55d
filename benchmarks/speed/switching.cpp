// The two-regime quasi-likelihood for TMB. It carries two regimes instead of four pairs, as jaxcredit does.
// The data are constants of the tape, and logits make the stable region unbounded: both are TMB's quicker form.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_VECTOR(feedback);       // log(1 + y)
  DATA_VECTOR(log_factorial);  // log(y!)
  PARAMETER_VECTOR(d);
  PARAMETER_VECTOR(free_a);
  PARAMETER_VECTOR(free_total);  // of a + b
  PARAMETER_VECTOR(free_stay);

  vector<Type> a = Type(2) * invlogit(free_a) - Type(1);
  vector<Type> total = Type(2) * invlogit(free_total) - Type(1);
  vector<Type> stay = invlogit(free_stay);
  vector<Type> b = total - a;
  Type move[2][2] = {{stay(0), 1 - stay(0)}, {1 - stay(1), stay(1)}};
  Type first = move[1][0] / (move[0][1] + move[1][0]);
  Type probability[2] = {first, 1 - first};
  Type level = probability[0] * d(0) / (1 - total(0)) + probability[1] * d(1) / (1 - total(1));
  Type past[2] = {level, level};
  Type last = log(1 + exp(level));

  Type loss = 0;
  for (int t = 0; t < y.size(); t++) {
    Type mass[2], mean[2];
    for (int j = 0; j < 2; j++) {
      Type drive = d(j) + b(j) * last;
      mass[j] = 0;
      mean[j] = 0;
      for (int i = 0; i < 2; i++) {
        Type eta = drive + a(j) * past[i];
        Type weight = probability[i] * move[i][j] * exp(y(t) * eta - exp(eta) - log_factorial(t));
        mass[j] += weight;
        mean[j] += weight * eta;
      }
    }
    Type density = mass[0] + mass[1];
    loss -= log(density);
    for (int j = 0; j < 2; j++) {
      probability[j] = mass[j] / density;
      past[j] = mean[j] / mass[j];
    }
    last = feedback(t);
  }
  return loss;
}
