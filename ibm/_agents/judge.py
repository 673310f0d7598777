"""From a user's model to a verdict, with its likely fault."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ibm._agents.model import UserModel
from ibm._agents.reference import HeldReference, ModelAsReference, as_sample, held_columns
from ibm._agents.replicate import ModelReplicate
from ibm._agents.runner import ModelRunner
from ibm._agents.slips import slips_of
from ibm._agents.verdict import ModelInquiry
from ibm._check.budget import OutOfTimeError
from ibm._check.classes import with_shifted_edges
from ibm._check.diagnosis import diagnose
from ibm._check.judge import Judgement, comparison_table, fewer_replicates, first_run_limits, too_slow, unsolved
from ibm._check.naming import MODEL
from ibm._check.own import OwnReference
from ibm._check.predictions import predict_all
from ibm._check.settings import FEWEST_REPLICATES, CheckSettings
from ibm._check.sources import constant_bias, with_biases
from ibm._check.summary import summarise, too_few
from ibm._check.trials import Finding
from ibm._engine import Engine
from ibm._errors import IbmError, ScenarioError, shorten
from ibm._results.frames import class_frames, series_frame
from ibm._scenario.feedback import has_feedback
from ibm._scenario.layout import Layout
from ibm._scenario.outputs import all_columns
from ibm._scenario.path import is_random

_TRIAL_REPLICATE_SHARE = 0.25  # of the budget
_FIRST_RUN_SHARE = 0.5  # larger than the engine's, as a model is slow and is seldom run again


def judge_model(
    model: UserModel,
    layout: Layout,
    engines: Callable[..., Engine],
    settings: CheckSettings,
    scale: int,
    insists_on_workers: bool,
) -> Judgement:
    """`engines` gives the scenario's own engine at a `scale`."""
    runner = ModelRunner(model, with_shifted_edges(layout), settings, insists_on_workers)
    limit = math.inf if settings.is_sized else _TRIAL_REPLICATE_SHARE * settings.budget.seconds
    first = runner.one(0, scale, limit)
    if first is None:
        return Judgement(too_slow(settings, limit, limit), model.step or math.nan)
    step = first.engine_step or model.step or math.nan
    if model.scenario.founders and first.missing_trait:
        _require_fish(model, [first])
    try:
        predictions = predict_all(model.scenario, layout, settings, with_variance=not is_random(model.scenario))
    except OutOfTimeError:
        return Judgement(unsolved(settings), step)
    replicates, seconds = _first_run(runner, first, settings, scale)
    if len(replicates) < min(FEWEST_REPLICATES, settings.replicates):
        return Judgement(too_slow(settings, first.cost, seconds), step)
    _require_fish(model, replicates)
    held = held_columns(model.scenario, replicates)
    summary = too_few(len(replicates))
    tables = _tables(model, layout, replicates, held, scale)
    if len(replicates) >= FEWEST_REPLICATES:
        assert isinstance(predictions.reference, OwnReference)
        inquiry = ModelInquiry(model, runner, HeldReference(predictions.reference, held), settings, engines)
        summary, tables["comparison"] = _conclusion(inquiry, inquiry.investigate(replicates, scale))
    notes = [*_notes(model, replicates, held), *runner.notes, *fewer_replicates(settings, len(replicates))]
    return Judgement(summary, step, tables, notes).along_with(predictions)


def _first_run(
    runner: ModelRunner, first: ModelReplicate, settings: CheckSettings, scale: int
) -> tuple[list[ModelReplicate], float]:
    """The replicates, and the seconds that one takes. The second is timed too, as the first may have compiled."""
    replicates = [first]
    if settings.replicates > 1:
        with first_run_limits(settings):
            second = runner.one(1, scale, _TRIAL_REPLICATE_SHARE * settings.budget.seconds)
        replicates += [second] if second else []
    seconds = min(each.seconds for each in replicates) + 1e-6
    count = settings.first_run_size(max(each.cost for each in replicates), seconds, _FIRST_RUN_SHARE)
    if len(replicates) > 1 and (count >= FEWEST_REPLICATES or settings.is_sized):
        with first_run_limits(settings):
            replicates += runner.many(range(2, count), scale, seconds)
    return replicates, seconds


def _require_fish(model: UserModel, replicates: Sequence[ModelReplicate]) -> None:
    why = next((each.missing_trait for each in replicates if each.missing_trait), "")
    if why and not any(each.columns[:, 0].any() for each in replicates):
        raise ScenarioError(f"{model.name} has agents, but no fish: {why}")


def _conclusion(inquiry: ModelInquiry, finding: Finding) -> tuple[dict[str, Any], pd.DataFrame]:
    scenario = inquiry.model.scenario
    first = finding.trials[0]
    diagnosis = _diagnosis(inquiry) if finding.verdict == "disagree" else None
    size = constant_bias(first, 0.0)
    if has_feedback(scenario):
        engine = inquiry.engine_trial(first)
        size = (engine.gaps["gap"], engine.gaps["sampling"]) if engine else constant_bias(first, np.nan)
    gaps = with_biases(first, constant_bias(first, np.nan), size)
    summary = summarise(scenario, inquiry.settings, finding, gaps) | {"diagnosis": diagnosis}
    return summary, comparison_table(finding, gaps)


def _diagnosis(inquiry: ModelInquiry) -> dict[str, Any]:
    """The engine is changed, a term at a time, until it behaves as the model does."""
    last = inquiry.trials[-1]
    step = inquiry.model.step
    try:
        runner = inquiry.engine_runner(last.scale)
    except IbmError as stop:
        return {"term": None, "side": MODEL, "message": f"The fault could not be looked for. {stop}", "candidates": []}
    runner = replace(runner, reference=ModelAsReference.of(inquiry.reference, inquiry.samples[-1]))
    slips = list(slips_of(runner.engine.scenario, step)) if step == last.step else []
    return diagnose(runner, [replace(last, step=runner.step)], MODEL, slips)


def _tables(
    model: UserModel, layout: Layout, replicates: Sequence[ModelReplicate], held: Sequence[str], scale: int
) -> dict[str, pd.DataFrame]:
    scenario = model.scenario
    own = slice(layout.classes)
    unknown = dict.fromkeys(scenario.uncertain, np.nan)
    columns = all_columns(scenario, np.array([each.columns for each in replicates]), unknown)
    shown = {name: values for name, values in columns.items() if name in held}
    ensemble = as_sample(replicates, (), scale).ensemble
    counts = {"count": ensemble.class_mean[:, own], "sd": ensemble.class_sd[:, own]}
    series = series_frame(scenario.records, shown, ["N"] * (scale == 1))
    return {"series": series, **class_frames(scenario.records, layout, counts)}


def _notes(model: UserModel, replicates: Sequence[ModelReplicate], held: Sequence[str]) -> list[str]:
    scenario = model.scenario
    first = replicates[0]
    notes = list({about: remark for each in replicates[::-1] for about, remark in each.remarks.items()}.values())
    counters = [*(event.name for event in scenario.events), *scenario.tallies]
    if counted := [name for name in counters if name in held]:
        notes.append(f"These attributes of {model.name} were read as sums since time 0: {shorten(', '.join(counted))}.")
    if left := [name for name in scenario.columns if name not in held and name not in scenario.uncertain]:
        notes.append(f"Not tested, as {model.name} has no attribute for them: {shorten(', '.join(left), 200)}.")
    if first.engine_step and model.step:
        notes.append(f"{model.name} is a FishModel, and keeps its own step: model-step is not used.")
    if len(replicates) > 1 and all(each.repeats(first) for each in replicates) and np.ptp(first.columns[:, 0]):
        notes.append(f"Every replicate of {model.name} is the same. Does it hand `rng` on to super().__init__?")
    if is_random(scenario):
        notes.append("The scenario has a random environment, so the model is held against the mean over paths.")
    return notes
