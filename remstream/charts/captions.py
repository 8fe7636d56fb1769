"""The sentences around a table: what the result is, what was read, and how far to trust it."""

from remstream.charts import formats
from remstream.charts.sides import Side
from remstream.documents import Document

METHODS = {"reml": "REML", "ml": "Maximum likelihood", "bayes": "Bayesian"}
POOLINGS = {
    "exact": "Exact pooling",
    "dynamic": "Dynamic pooling",
    "fixed": "Fixed-effect pooling",
    "bayes": "Bayesian pooling",
    "sequential": "Sequential pooling",
}
SE_TYPES = {"model": "Model errors", "robust": "Robust errors", "blocks": "Block errors"}


def caption(side: Side) -> str:
    """How the estimates were made, and from how much."""
    document = side.estimates
    events = formats.count(document.get("n_events") or 0, "event")
    if document.get("n_modelled") not in (None, document.get("n_events")):
        events += f" ({document['n_modelled']:,} modelled)"
    if side.networks:
        networks = formats.count(len(side.networks), "network")
        text = f"{METHODS[document['method']]} multilevel fit of {networks}"
        return f"{text}, {events}" if document.get("n_events") else text
    if not side.coefficients:
        return f"No estimates yet: {document['reason']}"
    if side.is_pooled:
        batches = formats.count(document["n_batches"], "batch", "batches")
        return f"{POOLINGS[document['pooling']]} of {events} in {batches}{_target(side)}"
    if sample := document.get("sample"):
        text = f"Sampled fit of {events}, with {formats.count(sample, 'control')} for each"
    else:
        text = f"Exact fit of {events}"
    return f"{text}: the posterior mode" if document.get("prior") else text


def _target(side: Side) -> str:
    """What a stream's estimates stand for, where the name of its pooling does not say."""
    document = side.estimates
    if document["pooling"] == "dynamic":
        return ": the effects as they are now"
    if document.get("distance") is None:
        return ""
    target = "posterior mode" if document.get("prior") else "exact fit"
    if document.get("sample"):
        target = "sampled fit"
    distance = f"{formats.distance(document['distance'])} standard errors from the {target}"
    return f", catching up: {distance}" if side.catching_up else f", {distance}"


def footnotes(side: Side) -> list[str]:
    """The lines under a table, without full stops."""
    if not side.coefficients:
        return []
    document = side.estimates
    notes = [_data(document), _standard_errors(side), *_approximations(side)]
    if side.smooth:
        notes.append(
            "A smooth curve has its effective degrees of freedom (EDF); plot it to read it"
        )
    notes += [_spread(role, effects) for role, effects in side.random_effects.items()]
    if "aic" in document:
        notes.append(
            "Log-likelihood {loglik:,.2f}, AIC {aic:,.2f}, BIC {bic:,.2f}".format(**document)
        )
    if sampler := document.get("sampler"):
        notes.append(
            "{chains} chains of {draws:,} draws, seed {seed}: largest R-hat {rhat:.3f}, "
            "smallest effective sample size {ess:,.0f}".format(**sampler)
        )
    if side.changes:
        latest = side.changes[-1]
        notes.append(
            f"Changes: {document['changes']['n']:,} flagged, {false_alarms(side)}; "
            f"the latest at batch {latest['batch']:,}, in {', '.join(latest['terms'])}"
        )
    if drift := side.drift:
        p = "< 0.001" if drift["p"] < 0.001 else f"= {drift['p']:.3f}"
        notes.append(
            f"Drift: Q = {drift['q']:,.1f} on {drift['df']:,} degrees of freedom, "
            f"p {p}, I² = {formats.percent(drift['i2'])}"
        )
    return [note for note in notes if note]


def history(side: Side) -> str:
    """What the chart of estimates over time shows."""
    batches = f"{len(side.history)} of the batches" if side.thinned else "each batch"
    text = f"The pooled estimate after {batches}"
    if any(batch.get("smoothed") for batch in side.history):
        text += ", and in hindsight, given the later batches too"
    return f"{text}. Wild values run off the charts."


def false_alarms(side: Side) -> str:
    rate = side.estimates["changes"]["false_alarm_rate"]
    return f"at a false-alarm rate of {100 * rate:g}% for each batch tested"


def jumps(side: Side, change: Document) -> str:
    """The terms of a change, and from what to what they jumped if the side holds that batch."""
    for batch in [*side.recent, *side.history]:
        if batch["batch"] == change["batch"] and batch.get("changes"):
            return "; ".join(
                "{name} from {before:.3g} to {after:.3g}".format(**jump)
                for jump in batch["changes"]["jumps"]
            )
    return "; ".join(change["terms"])


def _data(document: Document) -> str | None:
    data = document.get("data")
    if not data:
        return None
    counts = [
        formats.count(document["n_events"], "event"),
        formats.count(data["n_actors"], "actor"),
        formats.count(data["n_dyads"], "dyad") + " at risk",
    ]
    if "riskset" in data:  # older databases lack it
        counts[-1] += f" ({data['riskset']} risk set)"
    if data["start"] is not None:
        counts.append(f"from {formats.moment(data['start'])} to {formats.moment(data['end'])}")
    return f"Read {', '.join(counts)}"


def _standard_errors(side: Side) -> str:
    document = side.estimates
    se_type, df = document.get("se_type", "model"), document.get("df")
    if se_type == "robust":
        text = "robust, over time points"
    elif se_type == "blocks":
        text = f"robust, over {df + 1:,} blocks of time, with Student's t" if df else "over blocks"
    else:
        text = "the model's"
    if document.get("sampling_se"):
        text += ", with the error of sampling"
    if side.networks:
        return f"Standard errors within networks: {text}"
    return f"Standard errors: {text}"


def _approximations(side: Side) -> list[str]:
    """How pooled estimates depart from counting every event once and for all."""
    document, notes = side.estimates, []
    if (side.is_pooled or side.networks) and (sample := document.get("sample")):
        notes.append(f"Sampled, with {formats.count(sample, 'control')} for each event")
    discounting = document.get("discounting") or {}
    if "discount" in discounting:
        notes.append(f"Each batch multiplies the weight of the past by {discounting['discount']:g}")
    if "half_life" in discounting:
        notes.append(f"Earlier events fade, with a half-life of {discounting['half_life']}")
    if "half_life_events" in discounting:
        events = f"{discounting['half_life_events']:,.12g} events"
        notes.append(f"Earlier events fade, with a half-life of {events}")
    if n_provisional := document.get("n_provisional"):
        events = formats.count(n_provisional, "event")
        notes.append(f"Provisional until a full batch has gathered: the latest {events}")
    return notes


def _spread(role: str, random: Document) -> str:
    effects = random["effects"]
    text = (
        f"Random {role} effects: SD {random['sd']:.3f} over {formats.count(len(effects), 'actor')}"
    )
    if not random["sd"]:
        return text
    lowest, highest = (
        f"{effects[name]:+.2f} ({formats.shortened(name, 30)})"
        for name in (min(effects, key=effects.get), max(effects, key=effects.get))
    )
    return f"{text}, from {lowest} to {highest}"
