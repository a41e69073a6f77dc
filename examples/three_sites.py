"""Pool three sites in a hierarchical NumPyro model, with `sb.likelihood`.

A pollutant decays in three lakes. Its decay rate is the same in all, and each has its own flushing
rate. The third lake has only two early samples, so it borrows from the others.
"""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import stilt_bayes as sb

numpyro.enable_x64()  # which the likelihood needs

RANGES = {"decay": (0.05, 0.6), "flushing": (0.02, 0.4)}
DAYS = np.arange(1.0, 21)


def simulate(decay, flushing):
    """The concentration of the pollutant's breakdown product."""
    return 10 * (1 - np.exp(-decay * DAYS)) * np.exp(-flushing * DAYS)


design = sb.latin_hypercube(RANGES, runs=30)
output = np.array([simulate(**run) for _, run in design.iterrows()])
emulator = sb.fit(sb.Ensemble(design, output, time=DAYS), model="adaptive")

truth = {"decay": 0.25, "flushing": {"north": 0.12, "middle": 0.22, "south": 0.16}}
sampled = {"north": slice(0, None, 2), "middle": slice(0, None, 2), "south": [0, 2]}
random, likelihoods = np.random.default_rng(0), {}
for lake, flushing in truth["flushing"].items():
    measured = random.normal(simulate(truth["decay"], flushing), 0.3)
    observations = {"time": DAYS[sampled[lake]], "value": measured[sampled[lake]]}
    likelihoods[lake] = sb.likelihood(emulator, observations, sd=0.3, discrepancy=False)


def model():
    priors = likelihoods["north"].priors
    decay = numpyro.sample("decay", priors["decay"])
    typical = numpyro.sample("typical_flushing", priors["flushing"])
    spread = numpyro.sample("spread", dist.LogNormal(np.log(0.05), 0.5))
    # The emulator is known only within its runs' range, so the local inputs are kept to that.
    ends = priors["flushing"].support
    local = dist.TruncatedNormal(typical, spread, low=ends.lower_bound, high=ends.upper_bound)
    for lake, loglik in likelihoods.items():
        values = {"decay": decay, "flushing": numpyro.sample(f"flushing_{lake}", local)}
        # All else that it needs is its own: here, a factor on the emulator's error.
        for name in sorted(loglik.priors.keys() - values.keys()):
            values[name] = numpyro.sample(f"{name}_{lake}", loglik.priors[name])
        numpyro.factor(lake, loglik(values))


# A chain that starts far from the data can stay there, so these start in the middle of the priors.
sampler = MCMC(
    NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median),
    num_warmup=300,
    num_samples=500,
    num_chains=2,
    chain_method="sequential",
    progress_bar=False,
)
sampler.run(jax.random.key(0))
result = az.from_numpyro(sampler, log_likelihood=False)
summary = az.summary(result, var_names=["decay", "flushing"], filter_vars="like")
print(summary.to_string())
print("The truth:", truth)
