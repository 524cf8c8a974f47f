"""A date with its time of day and zone, and the time between two of them."""

import datetime as dt
import re
import zoneinfo

import attrs

from qframe.core.errors import InputError

DAYS_A_YEAR = 365

# The end of a date: `17:00`, `5:00:30.5 PM`, `5pm` or ISO's `T170000`, and then perhaps a zone.
CLOCK = re.compile(
    r"(?:,?[T ]\s*(?P<hour>\d\d?)(?=:|\s*[AP]M)(?::(?P<minute>\d\d)(?::(?P<second>[\d.,]+))?)?"
    r"|(?<=\d)T(?P<packed>\d{4}(?:\d\d)?))"
    r"\s*(?P<half>[AP]M\b)?\s*(?P<zone>[-+]\d[\d:]*|[A-Z][\w/+:-]*)?$",
    re.IGNORECASE,
)
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(1[0-4]|0?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_DAY = dt.timedelta(1)


@attrs.frozen
class Moment:
    """A day, and perhaps a time in it.

    Attributes:
        clock: The time of day, up to 24 hours; `None` for a plain date.
        offset: How far the clock is ahead of UTC; `None` without a zone.
    """

    day: dt.date
    clock: dt.timedelta | None = None
    offset: dt.timedelta | None = None

    @classmethod
    def of(cls, when: dt.date) -> "Moment":
        """Workbooks and frames hold a plain date as midnight without a zone."""
        day = dt.date(when.year, when.month, when.day)
        if not isinstance(when, dt.datetime):
            return cls(day)
        clock = dt.datetime.combine(day, when.time()) - dt.datetime.combine(day, dt.time())
        offset = when.utcoffset()
        return cls(day, clock, offset) if clock or offset is not None else cls(day)

    @classmethod
    def written(cls, day: dt.date, match: re.Match[str]) -> "Moment":
        """The time that `CLOCK` matched, on `day`."""
        clock = _time_of_day(match)
        return cls(day, clock, _offset(match["zone"], day, clock) if match["zone"] else None)

    def __str__(self) -> str:
        if self.clock is None:
            return str(self.day)
        zone = "" if self.offset is None else f" {dt.timezone(self.offset)}"
        return f"{self.day} {_hours_and_minutes(self.clock)}{zone}"

    def years_from(self, today: "Moment") -> float:
        """By Actual/365: to the second if both have a time of day, and otherwise in whole days."""
        days = self.day - today.day
        if self.clock is None or today.clock is None or self._is_exported_date(today):
            if self.clock and not days:
                raise InputError(
                    f"{self} is on the valuation date, which has no time of day. Give one, as in "
                    f'--date "{today.day} 09:00" (date= in Python).'
                )
            return days.days / DAYS_A_YEAR
        elapsed = days + self.clock - today.clock
        if self.offset is not None and today.offset is not None:
            elapsed -= self.offset - today.offset
        elif self.offset != today.offset:
            raise InputError(
                f"of {self} and the valuation date, {today}, only one has a time zone. Give both "
                "one, such as Z, -05:00 or America/New_York, or neither."
            )
        return elapsed / (DAYS_A_YEAR * _DAY)

    def unread_clock(self, today: "Moment") -> str:
        """A warning if `years_from` counts whole days though a time of day is written."""
        if self.clock and today.clock is None:
            return f"{self} is counted in whole days, since the valuation date has no time of day."
        if today.clock and self._is_exported_date(today):
            return f"{self} is read as a plain date. For midnight, write 24:00 on the day before."
        return ""

    def _is_exported_date(self, today: "Moment") -> bool:
        """Programs write a plain date as 00:00, which is a time only between two zones."""
        return self.clock == dt.timedelta() and None in (self.offset, today.offset)


def _hours_and_minutes(clock: dt.timedelta) -> str:
    minutes, seconds = divmod(int(clock.total_seconds()), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


def _time_of_day(match: re.Match[str]) -> dt.timedelta:
    hour, minute, second = match.group("hour", "minute", "second")
    if packed := match["packed"]:
        hour, minute, second = packed[:2], packed[2:4], packed[4:]
    half, second = (match["half"] or "").upper(), (second or "00").replace(",", ".")
    hours, minutes = int(hour), int(minute or 0)
    if re.fullmatch(r"[0-5]\d(\.\d*)?", second) and minutes < 60 and (hours <= 12 or not half):
        hours = hours % 12 + 12 * (half == "PM") if half else hours
        if (clock := dt.timedelta(hours=hours, minutes=minutes, seconds=float(second))) <= _DAY:
            return clock
    raise InputError(f"{match[0].strip(' ,T')!r} is not a time of day, such as 17:00.")


def _offset(zone: str, day: dt.date, clock: dt.timedelta) -> dt.timedelta | None:
    if zone.upper() in ("Z", "UTC", "GMT"):
        return dt.timedelta()
    if match := _OFFSET.fullmatch(zone):
        sign, hours, minutes = match.groups("0")
        return dt.timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
    # An abbreviation is refused: CST is Chicago's and China's, and EST is often written for EDT.
    unknown = f"the time zone {zone!r} is unclear. Write it as -05:00 or as America/New_York."
    if "/" not in zone:
        raise InputError(unknown)
    try:
        local = dt.datetime.combine(day, dt.time(), zoneinfo.ZoneInfo(zone)) + clock
    except (KeyError, ValueError, OSError, OverflowError):
        raise InputError(unknown) from None
    if local.utcoffset() != local.replace(fold=1).utcoffset():
        raise InputError(
            f"the clocks of {zone} skip or repeat {Moment(day, clock)}. Write its offset from UTC."
        )
    return local.utcoffset()
