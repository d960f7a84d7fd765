"""Put what the engine knows into the form of a Fix."""

from dataclasses import replace

from fusion.correlation.stream import Stream
from fusion.fix import Ellipse, Fix, ReceiverReport, withheld
from fusion.position.outcome import Outcome
from fusion.position.solver import radius95_m
from fusion.site import Ground
from receiver.block import Role


def receiver_report(
    role: Role, name: str, stream: Stream | None, heard: bool, trouble: str | None, crystal_ppm: float | None
) -> ReceiverReport:
    """`trouble` is what the latest tick says of this receiver."""
    if heard:
        link = "ok"
    elif trouble is None:
        link = "not connected"
    else:
        link = trouble or "no samples"
    return ReceiverReport(
        role=role,
        name=stream.latest.receiver if stream else name,
        link=link,
        crystal_ppm=None if crystal_ppm is None else round(crystal_ppm, 1),
        lost_samples=stream.latest.lost if stream else 0,
    )


def waiting_for(receivers: tuple[ReceiverReport, ...]) -> str:
    missing = []
    for receiver in receivers:
        if receiver.link != "ok":
            name = "" if receiver.name == receiver.role else f' "{receiver.name}"'
            missing.append(f"the {receiver.role}{name} ({receiver.link})")
    return "waiting for " + (" and ".join(missing) or "the first samples")


def located(epoch: Fix, outcome: Outcome, ground: Ground) -> Fix:
    """A fix with the mobile, the time and the receivers of `epoch`, and with this outcome."""
    fix = replace(withheld(epoch, outcome.reason), stations=outcome.stations)
    if outcome.point_m is None:
        return fix
    lat, lon = ground.lat_lon(outcome.point_m)
    turn = ground.to_local_axes(lon)
    fix = replace(
        fix,
        status="ok",
        reason=None,
        lat=round(lat, 9),
        lon=round(lon, 9),
        height_m=ground.height_m,
        radius95_m=round(radius95_m(outcome.covariance_m2), 3),
        ellipse=Ellipse.of((turn @ outcome.covariance_m2 @ turn.T).tolist()),
        hdop=round(outcome.hdop, 2),
        checked=outcome.checked,
    )
    if (motion := outcome.motion) is None:
        return fix
    fix = replace(fix, speed_m_s=round(motion.speed_m_s, 3), speed95_m_s=round(motion.speed95_m_s, 3))
    if motion.velocity_m_s is None:
        return fix
    east_m_s, north_m_s = (turn @ motion.velocity_m_s).round(3).tolist()
    bound_m_s = round(motion.velocity95_m_s, 3)
    return replace(fix, velocity_east_m_s=east_m_s, velocity_north_m_s=north_m_s, velocity95_m_s=bound_m_s)
