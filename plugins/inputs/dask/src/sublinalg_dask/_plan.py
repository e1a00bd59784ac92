"""Building a graph of tasks, and running it on the current client or without one."""

import concurrent.futures
import functools
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import dask
import dask.base
import dask.core
import dask.local
import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef

import sublinalg as sla

_FAN_IN = 8  # parts that one task sums: few levels, and few parts in memory


def current_client() -> Any:
    """The `Client` that Dask would compute with, or None. A task never waits for its cluster."""
    distributed = sys.modules.get("distributed")
    if distributed is None or _in_task(distributed):
        return None
    try:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
    except (RuntimeError, ValueError):  # it is set to a client that is gone
        return None
    return client if isinstance(client, distributed.Client) else None


def _in_task(distributed: Any) -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def inline(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call that is made inside the task that takes it as an argument."""
    return Task(None, function, *arguments)


class Plan:
    """Tasks to be run together.

    Nothing is scattered: every value is a task's, so Dask can make it again if a worker dies.
    """

    def __init__(self, stage: str) -> None:
        self._stage, self._token = stage, uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}

    def add(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A reference to the call's result. Arguments may be references, or what `run` kept."""
        key = self._key(getattr(function, "__name__", "combine"))
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def share(self, value: Any) -> Any:
        """A reference to a value that many tasks need, which is then sent only once."""
        key = self._key("operand")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def include(self, graph: Mapping[Any, Any], keys: Iterable[Any]) -> None:
        """Add the tasks of `graph` that these keys need."""
        pending = list(keys)
        while pending:
            key = pending.pop()
            if key in graph and key not in self._tasks:
                self._tasks[key] = graph[key]
                pending.extend(dask.core.get_dependencies(graph, key))

    def tree(self, combine: Callable[..., Any], parts: Sequence[Any]) -> Any:
        """`combine(*parts)`, a few at a time, in an order that no timing changes."""
        while len(parts) > 1:
            groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
            parts = [self.add(combine, *group) if len(group) > 1 else group[0] for group in groups]
        return parts[0]

    def run(self, fetch: Sequence[Any], keep: Sequence[Any] = ()) -> tuple[list[Any], list[Any]]:
        """The values of `fetch`; and for `keep`, futures if there is a client, or else values."""
        keys = [reference.key for reference in (*fetch, *keep)]
        sla.hooks.notify(sla.hooks.Progress(stage=self._stage))
        if (client := current_client()) is None:
            values = list(_local_scheduler()(self._tasks, keys))
            return values[: len(fetch)], values[len(fetch) :]
        # Operands travel in the graph on purpose.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
            futures = client.get(self._tasks, keys, sync=False)
        try:
            return self._wait(client, futures, len(fetch)), futures[len(fetch) :]
        except BaseException:
            # The scheduler drops what nobody wants. `cancel` fails on futures that need each other.
            for future in futures:
                future.release()
            raise

    def _wait(self, client: Any, futures: list[Any], fetched: int) -> list[Any]:
        import distributed

        try:
            for done, future in enumerate(distributed.as_completed(futures, loop=client.loop), 1):
                if future.status in ("error", "cancelled"):
                    future.result()
                if len(futures) > 1:
                    fraction = done / len(futures)
                    sla.hooks.notify(sla.hooks.Progress(stage=self._stage, fraction=fraction))
            return list(client.gather(futures[:fetched]))
        except distributed.KilledWorker as error:
            raise sla.InputError(
                "A task killed every worker that tried it, most likely by exhausting its memory. "
                "Use smaller chunks or a lower rank, or give the workers more memory."
            ) from error
        except concurrent.futures.CancelledError as error:
            raise ConnectionError(
                f"The cluster dropped the work ({error}). Run it again."
            ) from error

    def _key(self, name: str) -> tuple[str, int]:
        return f"sublinalg_{name.strip('_')}-{self._token}", len(self._tasks)


def _local_scheduler() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is not None and _in_task(distributed):
        return dask.local.get_sync
    if (chosen := dask.base.get_scheduler()) or any(map(_configured, ("num_workers", "pool"))):
        return chosen or dask.threaded.get
    count = sla.threads.available()
    return (
        dask.local.get_sync
        if count == 1
        else functools.partial(dask.threaded.get, num_workers=count)
    )


def _configured(key: str) -> bool:
    return dask.config.get(key, None) is not None
