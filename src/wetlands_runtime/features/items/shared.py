"""Get ready for many jobs of one function: stage what they share, and keep the workers for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from wetlands_transfer.engine import StagedValues

from ...calls.options import CallOptions, arguments
from ...pool.job import Attachment, Job, borrowed_by


class SharedArguments(Attachment):
    """The function, if it goes by value, and the arguments that follow each item.

    Making one stages them, and raises what every job would raise. From then on the jobs of `options` use the
    registry as it is now, and wait for room in a full queue. The workers cannot be restarted until `release`,
    which the maker calls after it has made its last job.

    Args:
        first: How many arguments come before these.
        star: Whether a job's one value is a sequence of arguments.
    """

    in_worker = f"{__package__}.worker:attach"

    def __init__(
        self,
        options: CallOptions,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        first: int = 1,
        star: bool = False,
    ) -> None:
        values, paths, keywords = arguments(args, kwargs, first)
        keys: list[Any] = [*range(first + len(values) - len(keywords)), *keywords]
        names, target = options.names_for(keys)[first:], options.target
        self._pool, self._star = options.pool, star
        self._staged: list[StagedValues] = []
        self._function_blobs = 0
        self._holder = options.new_packer(repeatable=False)
        try:
            self._pool.accept(self)
            options.check_names(self._holder)
            options.table = self._holder.table
            if target.goes_by_value:
                self._function_blobs = len(
                    self._stage(options, [target.value], ["the function"], [None]).parcel
                )
            if values:
                self._stage(options, values, paths, names)
            for each in borrowed_by(self._holder.borrowed):
                if hasattr(each, "require_owner"):
                    each.require_owner(options.source)
        except BaseException:
            self.release()
            raise
        options.other_keys, options.call = keys, options.call._replace(keywords=keywords)
        options.terms = options.terms._replace(may_refuse=False)
        options.attach(self)

    def allow_restart(self) -> None:
        """No more jobs will be made. This takes no lock, so a finalizer may call it."""
        self._pool.dismiss(self)

    def release(self) -> None:
        self.allow_restart()
        self._holder.release()

    def options(self) -> Any:
        return [self._function_blobs, self._star]

    def on_new_job(self, job: Job) -> None:
        for staged in self._staged:
            staged.lend_to(job.packer)
        job.adopt(job.packer)

    def pack(self, job: Job) -> Sequence[Any]:
        job.packer.records += [
            record._replace(seconds=0.0, reason=f"staged once for all items: {record.reason}")
            for staged in self._staged
            for record in staged.packer.records
        ]
        return [blob for staged in self._staged for blob in staged.parcel]

    def _stage(
        self, options: CallOptions, values: list[Any], paths: Sequence[str], names: list[str | None]
    ) -> StagedValues:
        staged = StagedValues(options.new_packer(repeatable=True), values, paths, names)
        try:
            staged.lend_to(self._holder)
        finally:
            staged.close()
        self._staged.append(staged)
        return staged
