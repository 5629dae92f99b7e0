"""From a cause (the schedule, or a command) to exactly one snapshot in the seed topic. The commit order is here."""

from collections.abc import Callable
from datetime import date

import msgspec

from stream_im.errors import InputError
from stream_im.service.containment import Refused, contained
from stream_im.service.intake import Intake
from stream_im.service.keeper import Keeper
from stream_im.service.ledger import Ledger
from stream_im.service.state import State
from stream_im.snapshot import Snapshot

GAP_WARNING_DAYS = 14


class Outbox(msgspec.Struct):
    cause: str
    snapshot: Snapshot


class Publisher:
    def __init__(self, state: State, intake: Intake, keeper: Keeper, clock: Callable[[], float]) -> None:
        self._state, self._intake, self._keeper, self._clock = state, intake, keeper, clock

    def publish(self, ledger: Ledger, day: date, cause: str) -> tuple[str, int]:
        """The day and revision of the cause's snapshot. Each step says what a crash or a pause after it leaves."""
        outbox = f"local/outbox/{ledger.campaign}"
        while True:
            # 1. Read the seed topic. If any owner has published for this cause, that is the answer.
            ledger.follow()
            if answer := ledger.answer_to(cause, day):
                self._state.save({outbox: None})
                return answer

            # 2. Solve on all that the input topics hold. A crash leaves nothing, and the work is done again.
            snapshot = self._unsent(outbox, ledger, day, cause) or self._solve(ledger, day)

            # 3. Store it. After a crash these very seeds are sent, without a new solve.
            self._state.save({outbox: Outbox(cause, snapshot)}, sync=True)

            # 4. Arms depend on when players were first seen, so no successor could work them out again: they go into
            #    a checkpoint before anyone acts on them. Either branch stops a worker that has been replaced.
            if self._keeper.arms_changed:
                self._keeper.checkpoint(self._clock())
            else:
                self._keeper.require_owner()

            # 5. Send the parts, then the manifest; without it they mean nothing. A worker that was paused after
            #    step 4 can only lose here, since the first manifest of a revision wins. Step 1 tells who won.
            try:
                ledger.send(snapshot, cause)
            except InputError:  # it fits no record, so nothing was sent; the next try must solve anew
                self._state.save({outbox: None})
                raise
            self._keeper.wanted = True

    def _unsent(self, outbox: str, ledger: Ledger, day: date, cause: str) -> Snapshot | None:
        stored = self._state.note(outbox, Outbox)
        wanted = cause, day.isoformat(), ledger.next_revision(day)
        if stored and (stored.cause, stored.snapshot.day, stored.snapshot.revision) == wanted:
            return None if self._intake.sources.gaps else stored.snapshot
        return None

    def _solve(self, ledger: Ledger, day: date) -> Snapshot:
        self._intake.catch_up()
        with self._state.writing():
            frozen = ledger.core.freeze(day)
        if gaps := self._intake.sources.gaps:  # checked after the freeze, so no gap can slip in before it
            raise Refused(
                f"Records are lost, so nothing is published. {'. '.join(gaps)}. Restore a backup that has them, or "
                "send them again and run `stream-im accept-gap`."
            )
        with contained(f"Solving '{ledger.campaign}' for {day}"):
            snapshot = ledger.core.solve(frozen, ledger.campaign)
        warnings = [*snapshot.warnings, *self._gap_warning()]
        return msgspec.structs.replace(snapshot, revision=ledger.next_revision(day), warnings=warnings)

    def _gap_warning(self) -> list[str]:
        accepted_at = self._intake.sources.accepted_at
        if accepted_at is None or self._clock() - accepted_at > GAP_WARNING_DAYS * 86400:
            return []
        return [f"Some input records were lost, and an operator accepted the gap in the last {GAP_WARNING_DAYS} days."]
