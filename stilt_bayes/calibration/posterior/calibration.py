"""The `Calibration`: the posterior of the inputs, and projections from it."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.analysis.controls import ControlSpace, Settings
from stilt_bayes.calibration.checks.signs import presses
from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.model.errors.factors import RUN_SCATTER
from stilt_bayes.calibration.model.errors.slow import Slow
from stilt_bayes.calibration.model.parameters import ERROR_FACTOR
from stilt_bayes.calibration.posterior import asking, saved, words
from stilt_bayes.calibration.posterior.asking import Controls
from stilt_bayes.calibration.posterior.best_run import BestRun
from stilt_bayes.calibration.posterior.forecast_score import ForecastScore, scored
from stilt_bayes.calibration.posterior.informed import Informed
from stilt_bayes.calibration.posterior.learnt_error import LearntError
from stilt_bayes.calibration.posterior.projection import Projection
from stilt_bayes.calibration.posterior.replicates import replicates
from stilt_bayes.calibration.posterior.share import emulator_share
from stilt_bayes.calibration.posterior.spreads import Spreads
from stilt_bayes.calibration.posterior.withheld import check_settings, forecast_of, read_withheld
from stilt_bayes.emulator.results import Result
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.inference import arviz, diagnostics
from stilt_bayes.inference.estimates import check_draws
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.predictive import verdicts
from stilt_bayes.support import archive, printing
from stilt_bayes.support.arrays import ROUNDING, spaced
from stilt_bayes.support.errors import counted, listing, warn_of_result
from stilt_bayes.support.progress import working
from stilt_bayes.support.summary import (
    UNCONVERGED,
    Grade,
    Part,
    Step,
    Summary,
    Verdict,
    by_warnings,
    spelt_out,
    together,
)
from stilt_bayes.support.version import provenance

LEAST_MODE = 0.01  # the share of the draws that makes a mode worth reporting

_REPLICATED = 20_000_000  # values of the posterior predictive, beyond which its draws are thinned
_FITTED = 128  # draws whose mean is the calibrated simulator
# Of so many candidates for runs, one stays at an observed setting of the controls.
_OBSERVED_EVERY = 4
_MOST_COLUMNS = 6  # variables whose constraints still fit a line of the summary


class Calibration(Result):
    """The inputs' posterior, given observations. `calibrate` makes it."""

    kind = "calibration"
    projection: ClassVar[type[Projection]] = Projection

    @cached_property
    def observations(self) -> ObservationModel:
        return ObservationModel.from_dataset(self.data, self.ensemble)

    @cached_property
    def _names(self) -> dict[str, int]:
        return {self.ensemble.inputs[i]: int(i) for i in self.data["free"].values}

    def _inputs(self, name: str) -> xr.Dataset:
        array = self.data[name]
        return xr.Dataset({key: array.isel(input=i) for key, i in self._names.items()})

    @property
    def samples(self) -> xr.Dataset:
        """The posterior, with a variable (chain, draw) for each input that was learnt.

        A text input holds positions in `ensemble.categories`. Held inputs are its coordinates.
        """
        table = self.observations.with_controls(self.data["best"].values[None])
        held = {name: column.iloc[0] for name, column in table.items() if name not in self._names}
        return self._inputs("posterior").assign_coords(held)

    @property
    def parameters(self) -> xr.Dataset:
        """The posterior of the scale, the discrepancy and the noise, where they are in the model."""
        return archive.prefixed("own_", self.data)

    @property
    def error_factor(self) -> xr.DataArray:
        """The factor on the sd of the emulator's error, (chain, draw).

        It is learnt where the simulator is exact. Otherwise it has the tails of the held-out errors.
        """
        return np.sqrt(self.data[ERROR_FACTOR])  # type: ignore[return-value]

    @property
    def has_run_scatter(self) -> bool:
        """Whether the observed world counts as one run of a stochastic simulator."""
        return RUN_SCATTER in self.parameters

    @cached_property
    def emulator_share(self) -> pd.Series:
        """For each input, the share of its posterior sd that an exact emulator would take away."""
        shares = emulator_share(self.predictive, self.observations, self.data)
        return pd.Series(shares, pd.Index(list(self._names), name="input"), name="emulator_share")

    @cached_property
    def spreads(self) -> Spreads | None:
        """Those of its projections, across the settings of any controls that `controls=` named."""
        if self.chosen is None:
            return None
        return Spreads.of(self.predictive, self.chosen, self.drawn_inputs)

    @property
    def projection_share(self) -> float | None:
        """With `controls=`, the share of a projection's sd that an exact emulator would take away."""
        return None if self.spreads is None else self.spreads.share

    @property
    def is_exact(self) -> bool:
        """Whether the simulator was taken to be so."""
        return Slow.size not in self.parameters

    @cached_property
    def learnt_error(self) -> LearntError:
        return LearntError(self.data, self.observations)

    def control_words(self) -> list[str]:
        """From when on each control acts."""
        return words.controls(self.observations, saved.feeling_of(self.data, self.observations))

    def inflation(self) -> str:
        """`error_factor` in words."""
        if not (self.is_exact or self.data["corrects_simulator"]):
            return "The emulator's error has the size that held-out runs show."
        low, middle, high = np.quantile(self.error_factor, [0.05, 0.5, 0.95])
        return (
            f"The emulator's error counts {middle:.1f} times its usual size (90% interval: "
            f"{low:.1f} to {high:.1f})."
        )

    @cached_property
    def best_run(self) -> BestRun | None:
        """The run that fits best, of those that were really made. None with several control settings."""
        return BestRun.of(
            self.predictive.covering().runs, self.observations, saved.scale_of(self.data)
        )

    @cached_property
    def fitted(self) -> Float[np.ndarray, " observation"]:
        """The calibrated simulator alone, at the observations."""
        seen, x = self.observations, self.drawn_inputs
        mean = (
            Expected.of(self.predictive, seen).nearest(x[spaced(len(x), _FITTED)])[0].mean(axis=0)
        )
        return (
            mean * np.broadcast_to(saved.scale_of(self.data), len(seen.runs.variables))[seen.owners]
        )

    @cached_property
    def _parameter_draws(self) -> dict[str, np.ndarray]:
        """`parameters`, one by one. Of several variables, those that do not need one are left out."""
        flat = printing.flatten(self.parameters)
        return {name: x for name, x in flat.items() if "[" not in name or np.ptp(x)}

    @property
    def constraints(self) -> pd.DataFrame:
        """Each input's posterior sd over its prior's: given each variable alone, and given them all."""
        prior, posterior = (self._inputs(name).std().to_pandas() for name in ("prior", "posterior"))
        alone = (
            self.data["alone"].to_pandas()
            if "alone" in self.data
            else pd.DataFrame(index=prior.index)
        )
        table = alone.set_axis(prior.index).assign(together=posterior / prior)
        return table.rename_axis(index="input", columns=None)

    @cached_property
    def informed(self) -> Informed:
        switches = self.probabilities()
        at = {name: i for name, i in self._names.items() if name not in switches}
        prior, columns = self.data["prior"].values, list(at.values())
        return Informed(list(at), prior[:, columns], self.drawn_inputs[:, columns])

    @property
    def combinations(self) -> pd.DataFrame:
        """The weighted sums of inputs that the observations narrow to under half, the narrowest first.

        `narrowed` is the sum's sd over its prior's. The other columns are weights, on each input divided
        by its prior's sd.
        """
        return self.informed.combinations

    def narrowest(self, most: int) -> np.ndarray:
        """The positions of at most so many learnt inputs, those whose sd shrank most, in their own order."""
        order = np.argsort(self.constraints["together"].to_numpy())
        return np.sort(self.data["free"].values[order[:most]])

    def _table(self, x: np.ndarray) -> pd.DataFrame:
        return self.ensemble.space.table(np.atleast_2d(x))[list(self._names)]

    def to_dataframe(self) -> pd.DataFrame:
        """`samples` and `parameters` as a table, with a row for each draw and categories by name."""
        index = self.data["stat_lp"].to_dataframe().index
        parameters = pd.DataFrame(
            {name: draws.ravel() for name, draws in self._parameter_draws.items()}, index
        )
        x = self.data["posterior"].values
        return pd.concat(
            [self._table(x.reshape(len(parameters), -1)).set_axis(parameters.index), parameters],
            axis=1,
        )

    @property
    def best(self) -> dict[str, float | str]:
        """The best-fitting inputs: those at the posterior's highest point."""
        return self._table(self.data["best"].values).to_dict("records")[0]

    @property
    def modes(self) -> pd.DataFrame:
        """The separate sets of inputs that fit, each with its share of the posterior."""
        share, table = self.data["mode_share"].values, self._table(self.data["modes"].values)
        table.insert(0, "share", share, allow_duplicates=True)
        order = np.argsort(-share)
        kept = table.iloc[order[share[order] >= min(LEAST_MODE, share.max())]]
        return kept.set_axis(pd.RangeIndex(1, len(kept) + 1, name="mode"))

    @cached_property
    def _flat(self) -> dict[str, np.ndarray]:
        text = self.probabilities()
        return {
            str(k): array.values for k, array in self.samples.items() if k not in text
        } | self._parameter_draws

    @cached_property
    def checks(self) -> pd.DataFrame:
        draws = dict(self._flat)
        # A discrete input's ranks are tied, so a little noise stands in for their order.
        for name in self.probabilities():
            values = self.samples[name].values
            draws[name] = values + ROUNDING * np.random.default_rng(0).random(values.shape)
        return check_draws({name: values for name, values in draws.items() if np.ptp(values)})

    def summary(self) -> pd.DataFrame:
        """A row for each continuous input and parameter. `narrowed` is its sd over its prior's."""
        if not self._flat:
            return pd.DataFrame()
        table, prior = printing.describe(self._flat), self._inputs("prior")
        table["narrowed"] = table["sd"] / pd.Series({k: float(v.std()) for k, v in prior.items()})
        return table.join(self.checks)

    def probabilities(self) -> dict[str, dict[str, float]]:
        """For each learnt input that takes only some values, the probability of each."""
        ensemble, by_input = self.ensemble, {}
        for i in self.data["switches"].values:
            name, draws = ensemble.inputs[i], self.data["posterior"].values[..., i]
            words = ensemble.categories.get(name)
            by_input[name] = {
                words[int(value)] if words else f"{value:g}": float(np.mean(draws == value))
                for value in np.unique(ensemble.x[:, i])
            }
        return by_input

    @cached_property
    def _problems(self) -> list[str]:
        return diagnostics.problems(self.checks, archive.prefixed("stat_", self.data))

    @property
    def converged(self) -> bool:
        """Whether the sampler met its checks."""
        return not self._problems

    @property
    def warnings(self) -> list[str]:
        """Why the result needs care, each with a remedy."""
        warnings, count = self.settings.get("warnings", []) + self._problems, len(self.modes)
        if switches := list(self.probabilities()):
            count = self.modes.groupby(switches).size().max()
        if count > 1:
            warnings.append(
                f"The posterior has {count} separate modes: distinct fits explain the observations. "
                "Look at the modes and not at the mean. Priors or more observations can tell them "
                "apart."
            )
        return warnings

    def replicates(self, most: int) -> np.ndarray:
        """At most so many draws of the posterior predictive, (draw, observation)."""
        chosen = spaced(self.data["stat_lp"].size, most)
        return replicates(self.predictive, self.observations, self.data, chosen)

    @cached_property
    def _checked(self) -> dict[str, xr.Dataset]:
        """The observations and their replicates. Several variables are also given one by one."""
        seen, (chains, draws) = self.observations, self.data["stat_lp"].shape
        kept = spaced(draws, max(_REPLICATED // (len(seen) * chains), 1))
        coords = {"chain": np.arange(chains), "draw": kept}
        chosen = np.ravel(draws * coords["chain"][:, None] + kept)
        drawn = replicates(self.predictive, seen, self.data, chosen).reshape(chains, len(kept), -1)
        parts = {"value": ("observation", list(seen.parts))}
        for i in seen.parts if len(self.ensemble.variables) > 1 else ():
            name = self.ensemble.variables[i]
            parts.setdefault(name, (f"observation_{i}", [i]))

        def labelled(values: np.ndarray, dims: tuple[str, ...]) -> xr.Dataset:
            by_variable = xr.Dataset(coords={dim: coords[dim] for dim in dims})
            for name, (dim, owners) in parts.items():
                noises = {i: seen.parts[i].noise for i in owners}
                series = np.concatenate(
                    [values[..., seen.owners == i] / x.unit for i, x in noises.items()], -1
                )
                whole = all(noise.counted for noise in noises.values())
                by_variable[name] = (*dims, dim), np.round(series).astype(int) if whole else series
            return by_variable

        return {
            "observed_data": labelled(seen.value, ()),
            "posterior_predictive": labelled(drawn, ("chain", "draw")),
        }

    @working("Preparing the data for ArviZ")
    def to_arviz(self) -> Any:
        """The posterior, the prior, the observations with their posterior predictive draws, and the
        sampler's statistics, as ArviZ data."""
        prior = self._inputs("prior").merge(
            archive.prefixed("prior_", self.data), compat="override"
        )
        prior = prior.rename(prior_draw="draw").expand_dims(chain=[0])
        return arviz.assemble(
            {
                "posterior": self._inputs("posterior").merge(self.parameters, compat="override"),
                "sample_stats": archive.prefixed("stat_", self.data),
                "prior": prior.assign_coords(draw=np.arange(prior.sizes["draw"])),
                **{name: group.copy(deep=True) for name, group in self._checked.items()},
            }
        )

    def predict(
        self,
        controls: Controls | None = None,
        *,
        discrepancy: bool = True,
        noise: bool = False,
        extrapolate: bool = False,
    ) -> Projection:
        """Project over the whole record, given the observations.

        Args:
            controls: The controls' settings, by name. A list gives the dimension `setting`, and several
                lists are taken side by side. One that was observed at a single value may be left out.
            discrepancy: Predict the real system. False predicts what the simulator itself gives at
                the posterior's inputs.
            noise: Add the observations' typical noise, of their own kind, to predict a new one.
            extrapolate: Allow settings outside the runs' range.
        """
        settings, labels = asking.settings_of(controls, self.observations)
        if not extrapolate:
            self.ensemble.space.check(asking.points_at(settings, self.observations))
        key = repr((settings.tolist(), labels, bool(discrepancy), bool(noise)))
        if key not in self._projections:
            self._projections[key], doubts = self.project(settings, labels, discrepancy, noise)
            warn_of_result(doubts)
        return self._projections[key]

    def project(
        self,
        settings: Settings,
        labels: list[Any] | None = None,
        discrepancy: bool = True,
        noise: bool = False,
    ) -> tuple[Projection, list[str]]:
        """The work of `predict`, for settings as numbers: the projection, and the warnings of those."""
        doubts = asking.doubts_about(
            settings, self.observations, self.predictive, self.drawn_inputs
        )
        outside = verdicts.if_outside(
            self.predictive, asking.points_at(settings, self.observations)
        )
        verdict = together(*filter(None, [outside, self.verdict_on_answers(doubts)]))
        asked = {"setting": settings.tolist(), "labels": labels, "verdict": verdict.to_json()}
        asked |= {"discrepancy": bool(discrepancy), "noise": bool(noise)}
        return self.projection(
            self.emulator, self.data, {**self.settings, **asked}, self.notes
        ), doubts

    @working("Scoring the forecast")
    def score(self, withheld: Table, *, seed: int = 0, **reading: Any) -> ForecastScore:
        """Check the forecast on observations that this calibration never saw.

        Args:
            withheld: As `calibrate` takes observations. Any that it saw are left out, so the whole
                record will do.
            seed: The seed of the draws.
            **reading: `sd`, `total` and the other options by which `calibrate` reads them. By
                default they are the calibration's.
        """
        doubts: list[str] = []
        reading = {**self.settings.get("reading", {}), **reading}
        later, notes = read_withheld(withheld, self.observations, reading, doubts)
        check_settings(later, saved.feeling_of(self.data, self.observations))
        if "reading" not in self.settings:
            notes.append(
                "This calibration's file lacks the options by which it read. Pass any here too."
            )
        predict = partial(self.predict, extrapolate=True)  # since the score then tests that too
        data = scored(self.observations, later, forecast_of(later, predict, seed))
        score = ForecastScore(self.emulator, data, {"doubts": doubts} | provenance(seed), notes)
        warn_of_result(score.warnings)
        return score

    def verdict_on_answers(self, doubts: list[str]) -> Verdict:
        """On what is made of it, given that one's own warnings."""
        verdict, warnings = self.verdict(), [*doubts, *self.warnings]
        if not warnings:
            return verdict
        if verdict.grade is Grade.BAD:
            return replace(verdict, evidence=" ".join(warnings))
        return spelt_out(warnings)

    def joint_inputs(self) -> pd.DataFrame:
        """The posterior's draws with the inputs that were held, and any one setting of the controls."""
        return self.observations.with_controls(self.drawn_inputs)

    @property
    def drawn_inputs(self) -> Float[np.ndarray, "draw input"]:
        """The draws of all chains, as the numbers that an emulator takes."""
        return self.data["posterior"].values.reshape(-1, len(self.ensemble.inputs))

    def candidates(self) -> np.ndarray:
        """Where runs would help: the draws, at the observed settings and across any that are chosen."""
        x = self.observations.in_turn(self.drawn_inputs)
        if self.chosen is None:
            return x
        across = self.chosen.at(x, self.chosen.sample(len(x)))
        is_moved = (np.arange(len(x)) % _OBSERVED_EVERY > 0) & self.chosen.keep_ties(across)
        return np.where(is_moved[:, None], across, x)

    @cached_property
    def chosen(self) -> ControlSpace | None:
        """The controls that `controls=` named."""
        positions = self.settings.get("controls")
        return ControlSpace.of(self.predictive, positions) if positions else None

    @property
    def cut_off(self) -> bool:
        """Whether the posterior reaches the edge of the region that its emulator was fitted near."""
        return presses(self.ensemble.table.near, self.drawn_inputs)

    @cached_property
    def _projections(self) -> dict[Hashable, Projection]:
        return {}

    def headline(self) -> str:
        learnt = self.parameters
        parts = ["without a discrepancy" if self.is_exact else "with a discrepancy"]
        noises = [seen.noise for seen in self.observations.parts.values()]
        kinds = dict.fromkeys(noise.kind for noise in noises)
        parts += [] if set(kinds) == {"normal"} else [f"{' and '.join(kinds)} noise"]
        if not all(noise.counted for noise in noises):
            size = "noise" if len(parts) == 1 else "its sd"
            parts.append(f"{size} {'estimated' if 'noise_sd' in learnt else 'given'}")
        return f"{counted(len(self.observations), 'observation')}, {listing(parts)}"

    def convergence(self) -> str:
        verdict = "Converged" if self.converged else "Did not converge"
        return (
            f"{verdict}: {diagnostics.headline(self.checks, archive.prefixed('stat_', self.data))}."
        )

    def verdict(self) -> Verdict:
        """Whether the posterior may be used, as far as its own checks can tell."""
        if not self.emulator.converged:
            return UNCONVERGED
        if self.settings.get("unmatched"):
            return Verdict(Grade.BAD, "Do not rely on it: the observations do not match the runs.")
        if not self.converged:
            return Verdict(Grade.BAD, "Do not rely on it yet: the sampler did not converge.")
        evidence = (
            "The sampler converged. The answer rests on the priors and the noise that it was given."
            if self.is_exact
            else "The sampler converged. Only withheld observations can test a forecast: see score."
        )
        return by_warnings(self.warnings, evidence)

    def to_summary(self) -> Summary:
        shares = self.emulator_share.max(), self.projection_share
        summary = self.described(f"The emulator's error is {words.of_widths(*shares)}.")
        share = max(shares[0], shares[1] or 0.0)
        return replace(summary, step=words.step(share, bool(self.warnings), self.projecting()))

    def projecting(self) -> Step:
        """The step to its projection."""
        if self.observations.has_one_value.all():
            return words.PROJECT
        return replace(words.PROJECT, python=f"calibration.predict({self.usual_controls()})")

    def usual_controls(self, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Settings to show, where only some or none are given.

        The others take their first observed one. Those that have none take a few, unless a list is given.
        """
        return asking.usual_controls(given or {}, self.observations, self.predictive)

    def overview(self) -> pd.DataFrame:
        """The inputs' rows of `summary`, in few digits and with the best fit."""
        return words.table(self._input_rows, self.best)

    @property
    def _input_rows(self) -> pd.DataFrame:
        whole = self.summary()
        return whole[whole.index.isin(self._names)]

    def described(self, *sharpness: str) -> Summary:
        """Its summary without a next step, given sentences on the emulator and the runs."""
        whole, modes = self.summary(), self.modes
        units = dict(zip(self.ensemble.inputs, self.ensemble.space.units))
        subject = counted(len(self.observations), "observation")
        parts: list[Part] = [
            modes if len(modes) > 1 else self.overview(),  # a mean of modes fits nothing
            words.switches(self.probabilities()),
            *(self.informed.words() if len(modes) == 1 else ()),
            *self.learnt_error.words()[:_MOST_COLUMNS],
            *self.control_words(),
            *sharpness,
        ]
        details: list[Part] = [
            f"Calibration to {self.headline()}.",
            self.convergence(),
            whole,
            self.inflation(),
        ]
        if 1 < self.data.sizes.get("alone_variable", 0) <= _MOST_COLUMNS:
            details += ["Posterior sd over prior sd, by variable:", self.constraints.round(2)]
        return Summary(
            words.answer(subject, self._input_rows, units, len(modes)),
            parts,
            self.verdict(),
            details=details,
            notes=self.notes,
            warnings=self.warnings,
        )
