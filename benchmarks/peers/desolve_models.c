/* zhang2014, and a seasonal SEIR with 16 ages, as compiled models and events for R's deSolve. */

#include <math.h>
#include <R.h>
#include <R_ext/Rdynload.h>

#define AGES 16

typedef void Reader(int *, double *);
typedef void LagReader(double, int *, int, double *);

static struct { double b, beta, alpha, gamma, delta, gamma1, p, q, lag, theta, mu, T, l, past; } z;
static double survival;
static LagReader *lagvalue;

void zhang_start(Reader *read) {
    int count = sizeof z / sizeof(double);
    read(&count, (double *)&z);
    survival = exp(-z.b * z.lag);
    lagvalue = (LagReader *)R_GetCCallable("deSolve", "lagvalue");
}

/* The two lags are equal, so the past is read once. */
void zhang_rates(int *n, double *t, double *y, double *rate, double *out, int *ip) {
    double S = y[0], V = y[1], E = y[2], I = y[3], R = y[4], earlier = z.past;
    int infectious = 3;
    if (*t > z.lag) lagvalue(*t - z.lag, &infectious, 1, &earlier);
    double from_S = z.beta * pow(S, z.p), from_V = z.beta * z.delta * pow(V, z.q);
    double onset = survival * (from_S + from_V) * earlier, waning = z.gamma * survival * earlier;
    rate[0] = -z.b * S - from_S * I + waning;
    rate[1] = -from_V * I - (z.gamma1 + z.b) * V;
    rate[2] = (from_S + from_V) * I - onset - z.b * E;
    rate[3] = onset - (z.gamma + z.b + z.alpha) * I;
    rate[4] = z.gamma1 * V + z.gamma * I - z.b * R - waning;
}

/* At a time that belongs to neither pulse, this only restarts the solver. */
void zhang_pulse(int *n, double *t, double *y) {
    double phase = fmod(*t, z.T);
    if (fabs(phase - z.l * z.T) < 1e-9) {
        y[1] += z.theta * y[0];
        y[0] -= z.theta * y[0];
    } else if (phase < 1e-9 && *t > 0) {
        y[0] += z.mu;
    }
}

/* contacts[b][a] is the rate at which one case of age b infects one person of age a. */
static struct { double amplitude, sigma, gamma, ageing, death, births, p, contacts[AGES][AGES]; } s;

void ages_start(Reader *read) {
    int count = sizeof s / sizeof(double);
    read(&count, (double *)&s);
}

void ages_rates(int *n, double *t, double *restrict y, double *restrict rate, double *out, int *ip) {
    double force[AGES] = {0}, season = 1 + s.amplitude * cos(2 * M_PI * *t), loss = s.ageing + s.death;
    const double *S = y, *E = y + AGES, *I = y + 2 * AGES, *R = y + 3 * AGES;
    for (int b = 0; b < AGES; b++)
        for (int a = 0; a < AGES; a++) force[a] += s.contacts[b][a] * I[b];
    for (int a = 0; a < AGES; a++) {
        double caught = season * force[a] * S[a];
        rate[a] = -caught - loss * S[a];
        rate[AGES + a] = caught - (s.sigma + loss) * E[a];
        rate[2 * AGES + a] = s.sigma * E[a] - (s.gamma + loss) * I[a];
        rate[3 * AGES + a] = s.gamma * I[a] - loss * R[a];
    }
    for (int first = 0; first < 4 * AGES; first += AGES)
        for (int a = 1; a < AGES; a++) rate[first + a] += s.ageing * y[first + a - 1];
    rate[0] += s.births;
}

void ages_pulse(int *n, double *t, double *y) {
    for (int a = 0; a < 3; a++) {
        y[3 * AGES + a] += s.p * y[a];
        y[a] -= s.p * y[a];
    }
}
