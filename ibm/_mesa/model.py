"""`ibm.FishModel`: one replicate as a Mesa model, on the same kernel as `ibm.simulate`."""

from __future__ import annotations

import copy
import math
import numbers
from bisect import bisect_right
from collections.abc import Mapping
from functools import partial
from pathlib import Path as FilePath
from typing import Any, Self

import mesa
import numpy as np
import pandas as pd
from mesa.agent import AgentSet

from ibm import _options as options
from ibm._errors import ScenarioError, shorten
from ibm._limits import DEFAULT_MAX_INDIVIDUALS
from ibm._mesa import compatibility, saving
from ibm._mesa.fish import Fish
from ibm._mesa.views import AgentViews
from ibm._results.frames import class_frames
from ibm._running.simulating import make_engine
from ibm._scenario.layout import Densities, layout_for
from ibm._scenario.load import Source, as_scenario
from ibm._scenario.model import Scenario
from ibm._scenario.outputs import all_columns
from ibm._scenario.parts import SAME_TIME
from ibm._scenario.path import Path


class FishModel(mesa.Model):
    """One replicate as a Mesa model, whose `step()` goes on to the scenario's next record.

    With `rng=S` it gives the numbers of `ibm.simulate(scenario, seed=S)`. The time is `t`, which Mesa's own
    clock follows in the releases that have one. Mesa keeps the name `scenario` for itself, so here that is `spec`.

    Parameters
    ----------
    scenario
        A `Scenario`, the path of a scenario file, or a bundled name.
    rng
        A seed, or a NumPy generator to draw one from. Without it a fresh one is drawn.
    replicate
        Which replicate of that seed this is.
    scale
        Simulate this many copies of the population, which share one environment, and report their average.
    method
        "step", or "exact" to go event by event, for small populations under strong feedback.
    densities
        Further classes to count fish in: "age", or pairs of traits such as ("length", "age").
    max_individuals
        Stop with a `RunError` if a population grows past this size.
    fish_class
        A subclass of `Fish` for the agents.
    model_reporters, agent_reporters
        Further reporters for Mesa's `DataCollector`.
    **parameters
        Other values for the scenario's parameters.

    Attributes
    ----------
    seed
        The seed that was given or drawn.
    datacollector
        Mesa's `DataCollector`, with `time` and every column of `series.csv` at the start and after each step.

    Examples
    --------
    >>> model = ibm.FishModel("birth_death", rng=1, founders=20)
    >>> len(model.agents)
    20
    >>> model.step()
    >>> model.t, len(model.datacollector.get_model_vars_dataframe())
    (0.5, 2)
    """

    fish_class: type[Fish] = Fish
    __signature__ = compatibility.BatchRunSignature()

    def __init__(
        self,
        scenario: Scenario | Source,
        rng: Any = None,
        *,
        replicate: int = 0,
        scale: int = 1,
        method: str = "step",
        densities: Densities = (),
        max_individuals: int = DEFAULT_MAX_INDIVIDUALS,
        fish_class: type[Fish] | None = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        **parameters: Any,
    ) -> None:
        spec = as_scenario(scenario)
        if parameters.get("seed", 0) is None:
            del parameters["seed"]
        if rng is None and "seed" not in spec.parameters:
            rng = parameters.pop("seed", None)  # Mesa's older name, left out of the signature for `batch_run`
        spec = spec.with_parameters(**parameters) if parameters else spec
        self.seed = _as_seed(rng)
        super().__init__(rng=self.seed)
        compatibility.stop_own_schedule(self)
        self._has_clock = hasattr(self, "time")
        self.replicate = options.whole_number("replicate", replicate, 0, options.MAX_REPLICATES)
        self.fish_class = fish_class or self.fish_class
        engine = make_engine(spec, layout_for(spec, densities), method, scale, max_individuals)
        self._agent_views = AgentViews(self, engine, engine.start(self.seed, self.replicate))
        self._other_agents = 0
        self._recorded: list[tuple[float, list[float]]] = []  # the last few records' states, for `change()`
        self._measured: tuple[int, dict[str, float]] = (-1, {})
        self._under_way: float | None = None  # the record of a step that has begun and not ended
        self._yet_to_step: list[Fish] | None = None  # within a step, once the engine has done its part
        reporters = {name: [_report, [self, name]] for name in ("time", *spec.columns)}  # Mesa 3.4 breaks a `partial`
        self.datacollector = compatibility.PortableCollector({**reporters, **(model_reporters or {})}, agent_reporters)
        self._needs_idle_step = compatibility.needs_idle_step()
        self._collect()

    @property
    def spec(self) -> Scenario:
        """The scenario, with any parameters that were changed."""
        return self._agent_views.engine.scenario

    @property
    def t(self) -> float:
        """The time, in the scenario's unit."""
        return self._agent_views.time

    @property
    def agents(self) -> AgentSet:
        """The living fish, and any other agents, as Mesa's `AgentSet`."""
        self._agent_views.watch()
        return super().agents

    @property
    def agents_by_type(self) -> dict[type, AgentSet]:
        """An `AgentSet` for each class of agent."""
        self._agent_views.watch()
        return super().agents_by_type

    @property
    def agent_types(self) -> list[type]:
        """The classes of the agents."""
        return list(self.agents_by_type)

    def register_agent(self, agent: mesa.Agent) -> None:
        """Take in an agent that is not a fish, such as an angler. These are numbered from −1 downwards.

        Parameters
        ----------
        agent
            The new agent. Mesa's `Agent.__init__` calls this with it.

        Examples
        --------
        >>> import mesa
        >>> mesa.Agent(ibm.FishModel("birth_death", rng=1)).unique_id
        -1
        """
        super().register_agent(agent)
        self._other_agents += 1
        agent.unique_id = -self._other_agents

    def remove_all_agents(self) -> None:
        """Take out every fish and every other agent.

        Examples
        --------
        >>> model = ibm.FishModel("birth_death", rng=1)
        >>> model.remove_all_agents()
        >>> model.columns["N"]
        0.0
        """
        self._agent_views.watch()
        super().remove_all_agents()

    @property
    def columns(self) -> dict[str, float]:
        """`time` and every column of `series.csv`, as they are now."""
        if self._measured[0] != self._agent_views.changes:
            earlier = [record for record in self._recorded if record[0] < self.t]
            times, states = zip(*earlier, (self.t, self._state()), strict=True)
            drawn = Path(self.spec, self.seed, self.replicate).parameters()
            columns = all_columns(self.spec, np.array(states), drawn, times)
            self._measured = self._agent_views.changes, {"time": self.t} | {k: float(v[-1]) for k, v in columns.items()}
        return dict(self._measured[1])

    @property
    def density(self) -> pd.DataFrame:
        """The fish counted by class now, as in `density.csv`."""
        return self._class_frames()["density"]

    @property
    def joint(self) -> pd.DataFrame | None:
        """Likewise by two traits, if `densities` named a pair."""
        return self._class_frames().get("joint")

    def step(self) -> None:
        """Go on to the next record, let each fish take its own `step` if its class has one, and collect."""
        upcoming = self._next_record()
        if upcoming is None:
            self.running = False
            return
        self._under_way = upcoming
        try:
            self._advance(upcoming)
            self._step_fish()
        except BaseException:
            self.steps -= 1  # the next call takes this step up again
            raise
        self._under_way = None
        self._collect()

    def run_until(self, end_time: float) -> None:
        """Go on to a time, with a `step()` for each record on the way. Stopping there changes no later number.

        Parameters
        ----------
        end_time
            A time of the scenario, from now to its end. It need not be a record.

        Examples
        --------
        >>> model = ibm.FishModel("birth_death", rng=1)
        >>> model.run_until(1.25)
        >>> model.t
        1.25
        """
        if not (isinstance(end_time, numbers.Real) and self.t * (1 - SAME_TIME) <= end_time <= self._last_time()):
            raise ScenarioError(
                f"{self.spec.source}: cannot run until {shorten(repr(end_time))}. "
                f"Give a time from now, {self.t:g}, to the scenario's end, {self.spec.end:g}."
            )
        while (upcoming := self._next_record()) is not None and upcoming <= end_time * (1 + SAME_TIME):
            self.step()
            if self._next_record() == upcoming:
                raise TypeError(f"{type(self).__name__}.step must call super().step(), or time stands still.")
        self._advance(end_time)

    def run_for(self, duration: float) -> None:
        """Go on for a length of the scenario's time, or to its end if that comes first.

        Parameters
        ----------
        duration
            How long, in the scenario's unit.

        Examples
        --------
        >>> model = ibm.FishModel("birth_death", rng=1)
        >>> model.run_for(2)
        >>> model.t, model.steps
        (2.0, 4)
        """
        self.run_until(min(self.t + duration, self.spec.end))

    def fork(self, /, **parameters: float | str) -> Self:
        """An independent copy that goes on from here with the same random numbers.

        Parameters
        ----------
        **parameters
            Other values for the scenario's parameters, from now on.

        Examples
        --------
        >>> model = ibm.FishModel("birth_death", rng=1)
        >>> immortal = model.fork(M=0)
        >>> immortal.run_until(2)
        >>> model.t, immortal.columns["deaths"]
        (0.0, 0.0)
        """
        twin = copy.deepcopy(self)
        old = self._agent_views.engine
        spec = self.spec.with_parameters(**parameters)
        densities = [[axis.name for axis in table.axes] for table in old.layout.tables]
        engine = make_engine(spec, layout_for(spec, densities), old.method, old.scale, old.max_individuals)
        twin._agent_views.resume(engine, self._agent_views.population.state())
        twin.running = twin._next_record() is not None
        return twin

    def save(self, file: Source) -> FilePath:
        """Write the model to one file, which `load` opens in this release and later ones.

        Parameters
        ----------
        file
            Its path. It is a NumPy archive, so the usual ending is `.npz`.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> ibm.FishModel("birth_death", rng=1).save("pond.npz").name
        'pond.npz'
        """
        return saving.save(self, file)

    @classmethod
    def load(cls, file: Source, **keywords: Any) -> Self:
        """Open a saved model, which goes on as if it had not stopped.

        Parameters
        ----------
        file
            The path that `save` wrote.
        **keywords
            `fish_class`, `model_reporters` and `agent_reporters`, which the file does not hold.

        Examples
        --------
        >>> model = ibm.FishModel("birth_death", rng=1)
        >>> model.run_until(2)
        >>> ibm.FishModel.load(model.save("pond.npz")).columns == model.columns
        True
        """
        model = cls.__new__(cls)
        saving.load(model, partial(FishModel.__init__, model, **keywords), file)
        return model

    def _wrapped_step(self, *args: Any, **kwargs: Any) -> None:
        """What Mesa puts in the place of `step`. Its own would also move its clock on by 1."""
        self.steps += 1
        self._user_step(*args, **kwargs)

    def _advance(self, until: float) -> None:
        """Run the engine, with a stop for each event that was given to Mesa's `schedule_event`."""
        for event in compatibility.due_events(self, until * (1 + SAME_TIME)):
            self._agent_views.advance(min(event.time, until))
            self.time = event.time
            event.execute()
        self._agent_views.advance(until)
        self._set_clock()

    def _set_clock(self) -> None:
        if self._has_clock:
            self.time = self.t

    def _step_fish(self) -> None:
        if self._yet_to_step is None:
            has_step = self.fish_class.step is not mesa.Agent.step
            fish = [agent for agent in self.agents if isinstance(agent, Fish)] if has_step else []
            self.random.shuffle(fish)
            self._yet_to_step = fish[::-1]
        while self._yet_to_step:
            if self._yet_to_step[-1].alive:
                self._yet_to_step[-1].step()
            self._yet_to_step.pop()
        self._yet_to_step = None

    def _next_record(self) -> float | None:
        """The first that has not been collected."""
        if self._under_way is not None:
            return self._under_way
        place = bisect_right(self.spec.records, self.t)
        return self.spec.records[place] if place < len(self.spec.records) else None

    def _last_time(self) -> float:
        return self.spec.end * (1 + SAME_TIME)

    def _state(self) -> list[float]:
        return self._agent_views.population.measure()[0].tolist()

    def _class_frames(self) -> dict[str, pd.DataFrame]:
        counts = self._agent_views.population.measure()[2]
        return class_frames([self.t], self._agent_views.engine.layout, {"count": counts[None]})

    def _collect(self) -> None:
        self.datacollector.collect(self)
        if self.t >= self.spec.records[0] and self.spec.outputs:
            self._recorded = [*self._recorded[-len(self.spec.outputs) :], (self.t, self._state())]
        if self._next_record() is None and not self._needs_idle_step:
            self.running = False


def _as_seed(rng: Any) -> int:
    if rng is None or isinstance(rng, numbers.Real | str):
        return options.seed_or_fresh(rng)
    return int(np.random.default_rng(rng).integers(2**63))


def _report(model: FishModel, column: str) -> float:
    return model.columns.get(column, math.nan)
