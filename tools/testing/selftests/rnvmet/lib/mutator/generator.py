# SPDX-License-Identifier: GPL-2.0
"""Valid commands, and small changes to them and to their PDUs."""

from ..initiator import command, dhchap, pdu, reservation
from ..initiator.codes import ALL_NAMESPACES, Cns, Feature, Log, Nvm, Property
from ..initiator.command import Command

BLOCKS = 16 * 2048
EDGES = (0, 1, 2, 3, 4, 0x7F, 0xFF, 512, 4096, BLOCKS - 1, BLOCKS, 0xFFFF, 1 << 31, 0xFFFFFFFF)
# Namespace 1 is hidden from this host.
NSIDS = (2, 2, 2, 2, 3, 3, 3, 3, 1, ALL_NAMESPACES)


def admin_commands(rng):
    nsid, length = rng.choice(NSIDS), 4 * rng.choice((1, 16, 128, 1024, 3000))
    return rng.choice([
        [command.identify(rng.choice(list(Cns)), nsid)],
        [command.get_log(rng.choice(list(Log)), length, 4 * rng.choice(EDGES[:9]), lsi=nsid & 3)],
        [command.get_feature(rng.choice(list(Feature)), nsid=nsid)],
        [command.set_feature(rng.choice(list(Feature)), rng.choice((0, 0, 1, 60000)), nsid=nsid)],
        [command.async_event_request()],
        [command.abort(rng.randrange(3), rng.randrange(16))],
        [command.property_get(rng.choice(list(Property)))],
        [command.property_set(Property.CC, rng.choice((0, 0x460001, 0x460001, 0x464001)))],
        [command.keep_alive()],
    ])


def io_commands(rng):
    nsid, key, rtype = rng.choice(NSIDS), rng.randint(1, 2), rng.randint(1, 6)
    block = 4096 if nsid == 3 else 512
    lba, count = rng.randrange(256), rng.choice((1, 1, 2, 3, 8))
    data, where = rng.randbytes(count * block), {"nsid": nsid, "block": block}
    read = command.read(lba, len(data), **where)
    reserving = [
        reservation.register(key, nsid=nsid),
        reservation.acquire(key, rtype, nsid=nsid),
        reservation.preempt(key, rng.randint(1, 2), rtype, abort=rng.random() < 0.5, nsid=nsid),
        reservation.release(key, rtype, nsid=nsid),
        reservation.clear(key, nsid=nsid),
        reservation.report(nsid=nsid),
    ]
    return rng.choice([
        [read],
        [command.write(lba, data, fua=rng.random() < 0.2, **where)],
        [command.write(lba, data, **where), read],
        [*command.compare_and_write(lba, bytes(len(data)), data, **where)],
        [read._replace(opcode=Nvm.VERIFY, length=0)],
        [command.write_zeroes(lba, count, nsid=nsid)],
        [command.deallocate((lba, count), (lba + 9, 1), nsid=nsid)],
        [command.copy(lba + 1, (lba, count), (0, 1), nsid=nsid)],
        [command.flush(nsid)],
        [reserving[0], *rng.sample(reserving, 2)],
    ])


def authentication_commands(transaction):
    """The whole exchange. Its response is wrong, having been made before the challenge."""
    transaction.hash, transaction.c1, transaction.s1 = 1, bytes(32), bytes(4)
    negotiate, reply = transaction.negotiate(groups=b"\0"), transaction.reply()
    return [dhchap.send(negotiate), dhchap.receive(), dhchap.send(reply), dhchap.receive()]


def stray_command(rng):
    """One that is out of place almost everywhere."""
    unknown = Command(rng.randrange(256), rng.choice(NSIDS))
    return rng.choice((command.disconnect(), dhchap.receive(), unknown, *io_commands(rng)))


def mutate(rng, original, start=0):
    """Flips a bit, or puts an edge value in an aligned field, at `start` or later."""
    changed, width = bytearray(original), rng.choice((1, 2, 4))
    at = rng.randrange(start // width, len(changed) // width) * width
    if rng.random() < 0.4:
        changed[at] ^= 1 << rng.randrange(8)
    else:
        changed[at : at + width] = rng.choice(EDGES).to_bytes(4, "little")[:width]
    return bytes(changed)


def capsule(rng, request, cid, digests):
    """A well-formed PDU, whose command or data is changed one time in three."""
    data = request.data if len(request.data) <= 8192 and rng.random() < 0.6 else b""
    sqe = request.sqe(cid, in_capsule=bool(data))
    while rng.random() < 0.33:
        if data and rng.random() < 0.4:
            data = mutate(rng, data)
        else:
            sqe = mutate(rng, sqe, rng.choice((0, 24, 40)))
    return pdu.capsule_cmd(sqe, data, digests)


def damage(rng, valid):
    """The bytes of a PDU whose framing may be broken."""
    wire, other = bytes(valid), rng.choice(EDGES)
    return rng.choice([
        lambda: mutate(rng, wire[:24]) + wire[24:],
        lambda: wire[: rng.randrange(len(wire))],
        lambda: wire + wire,
        lambda: bytes(valid._replace(plen=rng.choice((other, len(wire) - 4, len(wire) + 4)))),
        lambda: bytes(valid._replace(pdo=other & 0xFF)),
        lambda: bytes(valid._replace(pad=bytes(4 * rng.randrange(12)))),
        lambda: bytes(valid._replace(type=rng.randrange(12))),
        lambda: bytes(valid._replace(specific=mutate(rng, valid.specific))),
        lambda: bytes(valid._replace(bad_header_digest=True)),
        lambda: bytes(valid._replace(bad_data_digest=True)),
        lambda: bytes(pdu.h2c_term_req(other & 7)) + wire,
    ])()
