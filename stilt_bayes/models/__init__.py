"""The models, each whole in a folder of its own, and the registry through which they are reached."""

from stilt_bayes.models.adaptive import Adaptive
from stilt_bayes.models.common.model import Model
from stilt_bayes.models.common.options import COMMON, ByName, Options
from stilt_bayes.models.conjugate import Conjugate
from stilt_bayes.models.levels import Levels
from stilt_bayes.models.mixture import KernelMixture
from stilt_bayes.models.stilt import Stilt
from stilt_bayes.support.errors import InputError, check_choice, listing, unknown

REGISTRY: dict[str, Model] = {
    model.name: model for model in (Stilt(), Adaptive(), Conjugate(), KernelMixture(), Levels())
}


def single_level() -> tuple[str, ...]:
    """The names of the models that are fitted to one ensemble."""
    return tuple(name for name, model in REGISTRY.items() if not model.takes_levels)


def make_options(given: ByName) -> Options:
    """Check the keywords of `fit`."""
    options = Options.of(given)
    check_choice("model", options.model, REGISTRY)
    for name in options.of_model:
        takers = [model.name for model in REGISTRY.values() if name in model.options]
        if not takers:
            known = [option for model in REGISTRY.values() for option in model.options]
            raise unknown("option", name, dict.fromkeys([*COMMON, *known]))
        if options.model not in takers:
            raise InputError(
                f"{name}= is not an option of the {options.model} model, only of: "
                f"{listing(takers)}. Leave it out."
            )
    REGISTRY[options.model].check(options)
    return options
