"""What the name of a column, a dimension or a file's array says that it holds. Only here."""

import re
from collections.abc import Hashable, Iterable
from enum import Enum

from stilt_bayes.ensemble.labels.spelling import Label, split_unit

_RUN_WORDS = (
    "run|member|ens|ensemble|ensemble.?member|reali[sz]ation|sim|simulation|case|sample|exp|"
    "experiment|trial|job|point|%?eval(?=.?id)|real(?=.?name)"
)
_DAKOTA = r"response_fn|obj_fn|least_sq_term|nln_(in)?eq_con"  # its default names for results
_TIME = r"times?|years?|yr|dates?|date[ _/]?time|timestamp|time.?step"
_ID = rf"(?:{_RUN_WORDS})s?[ _.-]?(?:id|no\.?|nr|num|number|index|name|label|#)?|id|index|#"
_ROW_NAMES = r"|(?-i:Unnamed): 0|\.\.\.1"
_SITE = (
    r"(stations?|sites?|gauges?|wells?|basins?|catchments?|regions?|wards?|districts?|zones?|"
    r"count(y|ies|ry|ries)|cit(y|ies)|locations?|sectors?)([ _]?(id|name|code))?"
)
_SD = (
    r"(?:1[ _-]?)?(?:sd|std|stdev|std[ _.]?dev|sigma|σ|se|sem|std[ _.]?err(?:or)?|err|errors?|unc|"
    r"uncert|uncertainty|standard[ _](?:deviation|error))"
)


class Role(Enum):
    """Each role's names, in any letter case and with any unit."""

    ID = _ID  # of runs
    ROW_NAMES = _ROW_NAMES  # the column that R and pandas write without a name
    KEY = f"{_ID}|{_ROW_NAMES}"  # either of those
    COUNTER = r"index|#|id|points?|samples?"  # ids that may as well count the rows of one run
    TIME = _TIME
    # With those that are common names of inputs too, and so count only where time is expected.
    WEAK_TIME = rf"{_TIME}|t|days?|months?|hours?|seconds?|steps?|age|time[ _].*"
    STEP = r"([nik]|time)?[ _.-]?steps?([ _]?(no\.?|nr|num|number|index))?"
    WEAK_STEP = (
        r"n?it(er(ations?)?)?|cycle|[nik]"  # which may as well be output, as I is of an epidemic
    )
    # Those that are the time beside such a counter. T is more likely a temperature.
    ELAPSED = (
        r"time[ _].*|(sim(ulat(ed|ion))?|model|physical)[ _]?time.*|(?-i:t)([ _]\w+)?|"
        r"(elapsed[ _])?(seconds?|minutes|hours?|days?)"
    )
    YEAR, MONTH, DAY = r"years?|yr|yyyy", r"months?|mon|mo|mm", r"days?|dd"
    START = r"((time|date|year|period)[ _]?)?(start|begin|from)([ _]?(time|date|year))?"
    END = r"((time|date|year|period)[ _]?)?(end|stop|to|until)([ _]?(time|date|year))?"
    HOUR, MINUTE = r"hours?|hr|hh", r"minutes?|min"
    DATE, CLOCK = (
        r"dates?",
        r"times?|clock|time[ _]?of[ _]?day|time[ _](utc|gmt|local)|utc|hours?|hh:?mm",
    )
    DATE_AND_TIME = r"date[ _/-]?(and )?time|time[ _]?stamp"
    DAY_OF_YEAR = r"doy|yday|jday|day[ _]?of[ _]?(the[ _])?year|julian[ _]?day"
    ZONE = r"(time[ _]?)?zone|tz([ _]?(cd|code|name|offset))?|(utc|gmt)[ _]?offset|offset[ _]?(utc|gmt)"
    LATITUDE = r"(nav_|x|t|geo)?lat(itude)?(_rho|cell)?"
    LONGITUDE = r"(nav_|x|t|geo)?long?(itude)?(_rho|cell)?"
    PROJECTED = r"[xy]c?|easting|northing"
    AREA = r"(cell|grid|t)?_?area(cell[aog]?)?"  # of a cell
    SITE = _SITE  # places between which nothing lies
    CELL = r"n?cells?|nodes?"  # whose numbers are names too, though they tile a region
    PLACE = (
        r"[xyz]c?|r?lat(itude)?|r?long?(itude)?|easting|northing|depth|height|alt(itude)?|"
        rf"elevation|p?lev(el)?s?|layers?|n?cells?|nodes?|{_SITE}"
    )
    RECORD = (  # of the job that made a run
        r"interface|iteration|status|success|failed|exit.?(code|status)|(wall|cpu|run|elapsed).?"
        r"(clock|time)|elapsed|time.?stamp|created|submitted|finished|host(name)?|notes?|comments?|"
        r"(file|dir).?(name|path)|path|slurm.*|(random.?|rng.?)?seed"
    )
    SCORE = (  # of how well a run fits observations
        r"n?rmse|rmsd|mae|mse|sse|nse|kge|pbias|chi_?(2|sq(uared?)?)|like\d+|(log[ _]?)?lik(elihood)?|"
        r"misfit|goodness.*|objective([ _]?(function|value))?\d*"
    )
    PLURAL = rf"(?:{_RUN_WORDS})s"  # which may head the ids, but also a count such as of cases
    TOTAL = r"(.*[ _])?(totals?|sums?|accumulated)([ _].*)?"
    STATISTIC = (  # with a short name in front, as in tmax
        r"(.*[ _])?(?:[a-z]{1,3}(?=m(?:ax|in)))?(?:(?P<maximum>max(im(um|a))?|peak|high(est)?)|"
        r"(?P<minimum>min(im(um|a))?|low(est)?)|(?P<median>median))([ _].*)?"
    )
    CENSORED = (
        r"(.*[ _.])?(censor(ed)?|cens|nd|non.?detect(ed)?|bdl|(b|below.?)lo[dq]|excluded?|bad)"
    )
    FACTOR = r"(.*[ _.])?(scale|factor|multiplier|dilution)([ _.].*)?"
    PERIOD = r"(.*[ _])?(?P<word>daily|monthly|annual|yearly)([ _].*)?"  # that a value is for
    CONDITION = (  # under which a row was observed, or a flag on it
        r"(.*[ _.])?(flags?|q[ac]|qaqc|qual(ity|ifiers?)?|remarks?|cd|censor(ed|ing)?|cens|(non)?detect.*|"
        r"[bl]?lo[dq]|bdl|valid|good|bad|outlier|excluded?|use|status|conditions?|treatments?|"
        r"scenarios?|depth|height|layer|zone|dose|species)([ _.].*)?"
    )
    REPLICATE = r"(rep(licate|eat)?s?|samples?|trials?|aliquot|plots?)([ _]?(id|no\.?|number))?"
    PROVENANCE = (  # of a row, or its place in the calendar once more
        r"(.*[ _.])?(notes?|comments?|description|observers?|operator|analyst|author|by|sources?|"
        r"references?|citation|doi|url|file(name)?|agency|lab(oratory)?|id|seasons?|week(day)?)"
        r"([ _.].*)?"
    )
    DAKOTA_RESULT = rf"(?-i:{_DAKOTA}).*"
    SEPARATE = (  # what numbers separate results, or repeats of one, and not times
        rf"(.*[ _.])?({_DAKOTA}|responses?|objectives?|qois?|metrics?|reps?|repeats?|replicates?|"
        r"seeds?)[ _.]?"
    )
    UNIT = r"units?"
    VALUE = r"values?|obs|observed|observations?|y|mean|estimate"  # of an observation
    LOWER, UPPER = r"lower([ _](bound|limit))?", r"upper([ _](bound|limit))?"  # of a censored one
    SD = rf"(?:(?P<before>.*?)[ _.])?{_SD}(?:[ _.](?P<after>.*))?"  # perhaps of something named
    # Among the arrays of a file that has no labels.
    DESIGN_ARRAY = r"design|inputs?|x|theta|par|params?|parameters"
    OUTPUT_ARRAY = r"outputs?|y|out|results?|values"
    TIME_ARRAY = r"t|times?|years?|dates?"
    NAMES_ARRAY = r"(input_?|par(am(eter)?)?_?)?names"

    def match(self, name: Hashable) -> re.Match[str] | None:
        """Whether a name has this role."""
        return re.fullmatch(self.value, split_unit(name)[0], re.IGNORECASE)

    def among(self, names: Iterable[Label]) -> list[Label]:
        """The names that have it."""
        return [name for name in names if self.match(name)]

    def positions(self, names: Iterable[Hashable]) -> list[int]:
        """Where those lie."""
        return [i for i, name in enumerate(names) if self.match(name)]
