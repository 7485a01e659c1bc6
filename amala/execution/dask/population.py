"""A population whose blocks and states stay on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import groupby
from typing import Any

from distributed import Client, Future, KilledWorker, wait

from amala._arrays import Arrays, Storable
from amala._core.threads import Result
from amala._errors import InputError, describe
from amala.execution.dask import work
from amala.execution.dask.connection import require_scheduler
from amala.execution.dask.spreading import WORKERS_KEEP_DYING
from amala.execution.dask.workers import Workers
from amala.execution.disk import DiskList
from amala.execution.population import FAN_IN, Recipe, Task, runs
from amala.execution.throttle import Throttle

MOST_ATTEMPTS = 8  # at one pass
_LOSSES = (CancelledError, KilledWorker, OSError)
_FIRST = 1  # the priority of adding results up, so that they do not pile up behind the blocks


class ClusterPopulation:
    """Tasks are scattered and then let go, so the scheduler forgets each pass and its memory does not grow.

    Dask therefore cannot repeat a lost state's history. The client keeps that on disk instead: a copy of the
    states, renewed as often as is cheap, and the tasks since. Only lost blocks go through them again.
    """

    def __init__(self, recipes: Sequence[Recipe], state_bytes: float, client: Client, n_jobs: int | None) -> None:
        self._workers = Workers(client)
        self._recipes, self._client, self._n_jobs = recipes, client, n_jobs
        self._blocks: list[Future | None] = [None] * len(recipes)
        self._states: list[Future | None] = [None] * len(recipes)
        self._copy, self._journal = DiskList(), DiskList()
        self._is_whole = False
        self._throttle = Throttle(state_bytes)

    def reduce(self, task: Task[Result], combine: Callable[[Result, Result], Result]) -> Result:
        if self._journal and self._throttle.is_due():
            with self._throttle.copying():
                self._copy, self._journal = DiskList(self._fetch_states()), DiskList()
        self._states, total = self._persist(partial(self._run_pass, task, combine))
        self._journal.append(work.pack(task))
        return total

    def current(self) -> Iterator[Arrays]:
        return (state.to_arrays() for state in self._fetch_states())

    def snapshot(self) -> Iterator[Arrays]:
        return map(_arrays_unless_lost, list(self._states))

    def restore(self, states: Iterable[Storable]) -> None:
        self._copy, self._journal = DiskList(states), DiskList()
        self._states, self._is_whole = [None] * len(self._states), False

    def close(self) -> None:
        self._blocks, self._states = [], []

    def _fetch_states(self) -> Iterator[Storable]:
        def fetch(index: int) -> Storable:
            return self._client.gather(self._states[index]).value

        return (self._persist(partial(fetch, index)) for index in range(len(self._states)))

    def _persist(self, attempt: Callable[[], Result]) -> Result:
        for _ in range(MOST_ATTEMPTS):
            try:
                with self._workers.suspected():
                    if not self._is_whole:
                        self._mend()
                    return attempt()
            except _LOSSES as error:
                require_scheduler(self._client)
                self._is_whole, cause = False, describe(error)
        raise InputError(f"{WORKERS_KEEP_DYING} (last: {cause})")

    def _run_pass(
        self, task: Task[Result], combine: Callable[[Result, Result], Result]
    ) -> tuple[list[Future | None], Result]:
        follow = partial(self._client.map, pure=False, priority=_FIRST)
        outcomes = self._run(work.Parcel(task), range(len(self._blocks)), self._states)
        states, results = follow(work.take, outcomes, index=0), follow(work.take, outcomes, index=1)
        del outcomes  # a worker frees only what the client has let go of
        try:
            while len(results) > 1:  # the tree of `combine_in_tree`
                neighbours = [results[run] for run in runs(len(results), FAN_IN)]
                results = follow(work.combine_results, neighbours, combine=combine)
            return list(states), results[0].result().value
        except BaseException:
            for future in (*states, *results):  # the traceback would keep the pass running
                future.release()
            raise

    def _run(self, task: work.Parcel, indices: Sequence[int], states: Sequence[Future | None]) -> list[Future]:
        homes = self._homes(indices)
        [shared] = self._scatter([task], homes[0][0])
        return [
            outcome
            for home, run in homes
            for outcome in self._map_at(
                home, work.run_task, [self._blocks[i] for i in run], [states[i] for i in run], task=shared
            )
        ]

    def _mend(self) -> None:
        """Load the blocks that no worker has, and bring the states that none has up to date."""
        for home, run in self._homes(self._missing(self._blocks)):
            recipes = self._scatter([work.Parcel(self._recipes[index]) for index in run], home)
            for index, block in zip(run, self._map_at(home, work.load_block, recipes), strict=True):
                self._blocks[index] = block
        lost, states = self._missing(self._states), list(self._states)
        for home, run in self._homes(lost):
            for index in run:
                states[index] = self._scatter([work.Parcel(self._copy[index])], home)[0] if self._copy else None
        for task in self._journal if lost else ():
            outcomes = self._run(work.unpack(task), lost, states)
            advanced = self._client.map(work.take, outcomes, index=0, pure=False, priority=_FIRST)
            del outcomes
            wait(advanced)
            for index, state in zip(lost, advanced, strict=True):
                states[index] = state
        self._states, self._is_whole = states, True

    def _missing(self, futures: Sequence[Future | None]) -> list[int]:
        finished = [future for future in futures if future is not None and future.status == "finished"]
        holders = self._client.who_has(finished) if finished else {}
        return [index for index, future in enumerate(futures) if future is None or not holders.get(future.key)]

    def _homes(self, indices: Sequence[int]) -> list[tuple[str, list[int]]]:
        """Neighbours share a worker, so that most sums are made where their terms are."""
        slots, n_blocks = self._workers.slots(), len(self._blocks)
        homes = groupby(indices, lambda index: slots[index * len(slots) // n_blocks])
        return [(home, list(run)) for home, run in homes]

    def _map_at(self, home: str, function: Callable[..., Any], *columns: Any, **shared: Any) -> list[Future]:
        placement: dict[str, Any] = {"workers": [home], "allow_other_workers": True}
        return self._client.map(function, *columns, pure=False, n_jobs=self._n_jobs, **placement, **shared)

    def _scatter(self, parcels: list[work.Parcel], home: str) -> list[Future]:
        try:
            return self._client.scatter(parcels, workers=[home], hash=False)
        except (KeyError, TimeoutError):  # the worker has just left, or has paused for lack of memory
            return self._client.scatter(parcels, hash=False)


def _arrays_unless_lost(state: Any) -> Arrays:
    try:
        return state.result().value.to_arrays()
    except _LOSSES as error:
        raise InputError("a worker is gone, with its chains") from error
