#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""DH-HMAC-CHAP from a host that can say anything. auth.sh has the Linux host."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import os
import time
from glob import glob

from lib.initiator import command, dhchap
from lib.initiator.codes import FABRICS_OPCODE, Fabrics, Log, Property, Status
from lib.initiator.command import Command
from lib.initiator.dhchap import ASCR, ATR, Reason, Secret, Transaction
from lib.initiator.fixture import TRANSPORT, main, noise, tcp_case, transport_case, waits
from lib.initiator.member import Member, assert_refused
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

REQUIRED = Status.AUTHENTICATION_REQUIRED
COMMAND_INTERRUPTED = 0x21

# On Fibre Channel an association ends with any of its connections, and with a reset.
queue_case = transport_case("tcp", "rdma")


def every_other_command():
    """All opcodes and Fabrics command types, but for Connect and the authentication commands."""
    ours = (Fabrics.CONNECT, Fabrics.AUTHENTICATION_SEND, Fabrics.AUTHENTICATION_RECEIVE)
    commands = [Command(opcode, 1) for opcode in range(256) if opcode != FABRICS_OPCODE]
    commands += [command.fabrics(fctype) for fctype in range(256) if fctype not in ours]
    real = [command.property_get(Property.CAP), command.read(0, 512), command.write(0, noise(512))]
    return commands + real


def assert_gate_is_shut(transaction):
    # Until it has authenticated, an I/O queue on RDMA has only two receive buffers.
    depth = 2 if TRANSPORT == "rdma" else 30
    completions = transaction.queue.execute_all(every_other_command(), depth)
    equal({done.status for done in completions}, {REQUIRED})


@case
def no_opcode_passes_in_any_state(target):
    member = Member(target, two_way=True)
    before = target.disk.read(0, 4096)
    association, transaction = member.connect()
    for kind in ("admin", "I/O"):
        for step in range(5):
            with trying(f"the {kind} queue after {step} messages"):
                assert_gate_is_shut(transaction)
                # Fibre Channel would end the connection for a Connect to another queue.
                again = association.connect_command()
                if (TRANSPORT, kind) == ("fc", "admin"):
                    again = member.host.connect_command()
                transaction.queue.fails(again, Status.COMMAND_SEQUENCE_ERROR)
                transaction.run(step, step + 1)
        if kind == "admin":
            association.enable()
            transaction = member.connect_io(association)
    equal(transaction.queue.ok(command.read(0, 4096)).data, before)
    equal(association.log(Log.ERROR, 8), bytes(8))

    # A failed re-authentication takes back what the first one gave.
    transaction.post(transaction.success2())
    assert_gate_is_shut(transaction)
    assert_refused(transaction, Reason.INCORRECT_MESSAGE)


@case
def every_hash_group_and_transformation(target):
    member = Member(target, two_way=True)
    groups = ["null", "ffdhe2048", "ffdhe3072", "ffdhe4096", "ffdhe6144", "ffdhe8192"]
    _, first = member.connect()
    for group, name in enumerate(groups):
        for hash_id in dhchap.HASHES if group < 2 else [group % 3 + 1]:
            member.secret = Secret(noise(16 + 16 * hash_id), (group + hash_id) % 4)
            member.controller = Secret(noise(80 - 16 * hash_id), (group + hash_id + 2) % 4)
            member.configure(dhchap_hash=f"hmac({dhchap.HASHES[hash_id]})", dhchap_dhgroup=name)
            with trying(f"{name} with hash {hash_id}"):
                done = member.transaction(first.queue).run()
                equal((done.hash, done.group), (hash_id, group))


@waits
@case
def authentication_is_asked_only_of_a_host_with_a_key(target):
    member = Member(target)
    equal(member.host.open().ok(member.host.connect_command()).result & (ATR | ASCR), ATR)
    equal(len(member.host.discover().discovery_log().entries()), 1)

    keyless = target.new_host()
    keyless.open().fails(keyless.connect_command(), Status.CONNECT_INVALID_HOST)
    target.subsystem.link("allowed_hosts", target.tree.make(f"hosts/{keyless.nqn}"))
    queue = keyless.open()
    equal(queue.ok(keyless.connect_command()).result >> 16, 0)
    queue.fails(dhchap.receive(), Status.COMMAND_SEQUENCE_ERROR)
    queue.fails(dhchap.send(member.transaction(queue).negotiate()), Status.COMMAND_SEQUENCE_ERROR)
    queue.ok(command.property_get(Property.CAP))


@case
def a_wrong_key_is_refused_and_logged_without_secrets(target):
    member, other = Member(target), Member(target)
    log = target.kernel_log()
    for secret in (Secret(noise(32)), other.secret, member.secret._replace(transformation=1)):
        _, transaction = member.connect()
        transaction.secret = secret
        assert_refused(transaction.run(0, 3), Reason.FAILED)
    lines = log.from_target()
    equal(sum("wrong or missing key" in line and member.host.nqn in line for line in lines), 3)
    equal([line for line in lines if "DHHC" in line], [])


@case
def a_damaged_key_keeps_the_host_out(target):
    member = Member(target)
    for text in ("DHHC-1:0", "DHHC-1:00:AAAA:", str(member.secret)[:-5] + "AAAA:"):
        member.node.set(dhchap_key=text)
        assert_refused(member.connect()[1].run(0, 3), Reason.FAILED)


@case
def two_way_needs_a_controller_key(target):
    member = Member(target)
    member.controller = Secret(noise(32))
    assert_refused(member.connect()[1].run(0, 3), Reason.FAILED)


@case
def keys_are_for_root_alone(target):
    member = Member(target, two_way=True)
    for name, secret in (("dhchap_key", member.secret), ("dhchap_ctrl_key", member.controller)):
        equal(os.stat(f"{member.node.path}/{name}").st_mode & 0o777, 0o600)
        equal(member.node.get(name), str(secret))


@case
def short_and_long_messages_fail(target):
    member = Member(target, two_way=True)
    for step, build in ((0, "negotiate"), (2, "reply"), (4, "success2")):
        for change in (lambda m: m[:4], lambda m: m[:-4], lambda m: m + bytes(4)):
            transaction = member.connect()[1].run(0, step)
            transaction.post(change(getattr(transaction, build)()))
            with trying(build):
                assert_refused(transaction, Reason.INCORRECT_PAYLOAD)


@case
def messages_out_of_order_fail(target):
    member = Member(target, two_way=True)
    for step in range(6):
        for build, due in (("negotiate", (0, 5)), ("reply", (2,)), ("success2", (4,))):
            if step in due:
                continue
            transaction = member.connect()[1].run(0, step)
            transaction.hash = transaction.hash or 1
            transaction.post(getattr(transaction, build)())
            with trying(f"{build} after {step} messages"):
                assert_refused(transaction, Reason.INCORRECT_MESSAGE)
    for step in (2, 4):
        assert_refused(member.connect()[1].run(0, step), Reason.INCORRECT_MESSAGE)


@case
def replays_and_reflections_fail(target):
    member = Member(target, two_way=True)
    recorded = member.connect()[1].run()
    for transaction in (member.connect()[1], member.transaction(recorded.queue)):
        transaction.run(0, 2).post(recorded.reply())
        assert_refused(transaction, Reason.FAILED)
    transaction = member.connect()[1].run(0, 2)
    transaction.c2 = transaction.c1
    assert_refused(transaction.run(2, 3), Reason.FAILED)


@case
def a_host_cannot_weaken_the_algorithms(target):
    member = Member(target, dhchap_hash="hmac(sha384)", dhchap_dhgroup="ffdhe2048")
    for offer, reason in (
        ({"hashes": b"\1"}, Reason.HASH_UNUSABLE),
        ({"groups": b"\0"}, Reason.GROUP_UNUSABLE),
    ):
        _, transaction = member.connect()
        transaction.post(transaction.negotiate(**offer))
        assert_refused(transaction, reason)
    for value in (0, 1, dhchap.prime(1) - 1):
        transaction = member.connect()[1].run(0, 2)
        transaction.public_value = value.to_bytes(256)
        assert_refused(transaction.run(2, 3), Reason.INCORRECT_PAYLOAD)


@case
def bad_command_fields_leave_the_transaction_alone(target):
    _, transaction = Member(target).connect()
    queue, negotiate = transaction.queue, transaction.negotiate()
    queue.fails(dhchap.receive(), Status.COMMAND_SEQUENCE_ERROR)
    for protocol in (0xE8010100, 0xE9000100, 0xE9010200):
        queue.fails(dhchap.send(negotiate, protocol), Status.INVALID_FIELD)
        queue.fails(dhchap.receive(protocol=protocol), Status.INVALID_FIELD)
    for message in (b"", bytes(8196)):
        queue.fails(dhchap.send(message), Status.INVALID_FIELD)
    queue.fails(dhchap.send(negotiate)._replace(data=negotiate[:8]), Status.DATA_SGL_LENGTH_INVALID)
    queue.ok(dhchap.send(negotiate), in_capsule=False)
    for length in (0, 44, 8196):
        queue.fails(dhchap.receive(length), Status.INVALID_FIELD)
    transaction.run(1)
    queue.ok(command.property_get(Property.CAP))


@case
def a_host_that_gives_up_is_disconnected(target):
    transaction = Member(target, two_way=True).connect()[1].run(0, 4)
    transaction.post(transaction.failure2())
    transaction.queue.wait_closed()


@tcp_case
def pipelined_messages_are_taken_in_order(target):
    """Only on TCP does a message come in its capsule, and so ahead of the next command."""
    _, transaction = Member(target, dhchap_dhgroup="ffdhe2048").connect()
    commands = [dhchap.send(transaction.negotiate()), dhchap.receive()]
    sent, received = transaction.queue.execute_all(commands)
    equal((sent.status, received.status, received.data[:2]), (0, 0, b"\1\1"))


@case
def a_dh_computation_does_not_hold_up_the_queue(target):
    member = Member(target)
    association = member.associate()
    member.configure(dhchap_dhgroup="ffdhe8192")
    admin = association.admin
    negotiate = dhchap.send(member.transaction(admin).negotiate())
    first, second = admin.execute_all([negotiate, command.keep_alive()])
    equal(admin.completed[-2:], [second, first])

    # Nor does a connection that goes in the middle of one leave anything behind.
    for _ in range(8):
        transaction = member.connect()[1]
        transaction.queue.submit(dhchap.send(transaction.negotiate()))
        transaction.queue.reset()
    controllers = f"/sys/kernel/debug/nvmet/{member.host.subnqn}/ctrl*"
    wait_until(lambda: len(glob(controllers)) == 1, "the controllers to go")


@tcp_case
def a_stranger_gets_few_buffers(target):
    queue = Member(target).connect()[1].queue
    held = [queue.submit(dhchap.send(bytes(8192)), in_capsule=False, hold=True) for _ in range(8)]
    equal([queue.wait(request).status for request in held[2:]], [COMMAND_INTERRUPTED] * 6)
    equal([queue.next_r2t(request).length for request in held[:2]], [8192] * 2)


@case
def a_stranger_keeps_no_static_controller(target):
    member = Member(target)
    target.subsystem.set(attr_static_controllers=1)
    controllers = f"/sys/kernel/debug/nvmet/{member.host.subnqn}/ctrl*"
    stranger = command.connect(*reversed(member.names), noise(16), cntlid=7)

    def leave(queue):
        queue.close()
        wait_until(lambda: not glob(controllers), "the controller to go")

    queue = member.host.open()
    queue.ok(stranger)
    leave(queue)
    leave(member.associate(cntlid=7).admin)
    # Nor can one make the host lose its own.
    leave(member.connect(cntlid=7)[0].admin)
    member.host.open().fails(stranger, Status.CONNECT_INVALID_HOST)


@waits
@queue_case
def an_unfinished_transaction_times_out(target):
    member = Member(target)
    association = member.associate(kato=3000)
    established = member.io_queue(association, 1)
    late = member.transaction(established).run(0, 2)
    stalled = [member.connect(kato=500)[1].queue]
    for step in (0, 1, 2, 3):
        association.admin.ok(command.keep_alive())
        stalled.append(member.connect_io(association, 2).run(0, step).queue)
    deadline = time.monotonic() + 60
    for queue in stalled:
        while not queue.has_input(0.2):
            association.admin.ok(command.keep_alive())
            equal(time.monotonic() < deadline, True)
        queue.wait_closed()
    # A re-authentication that stalls is only forgotten.
    for belated in (dhchap.send(late.reply()), dhchap.send(late.failure2()), dhchap.receive()):
        established.fails(belated, Status.COMMAND_SEQUENCE_ERROR)
    member.transaction(established).run()
    established.ok(command.read(0, 512))


@waits
@case
def the_keep_alive_timer_waits_for_authentication(target):
    association, transaction = Member(target).connect(kato=3000)
    equal(association.admin.has_input(3.5), False)
    transaction.run()
    association.enable()


@waits
@case
def authenticating_io_queues_keep_the_association_alive(target):
    member = Member(target)
    association = member.associate(kato=3000)
    transaction = member.connect_io(association)
    for step in range(4):
        transaction.run(step, step + 1)
        equal(association.admin.has_input(1), False)
    transaction.queue.ok(command.read(0, 512))


@queue_case
def a_stranger_on_an_io_queue_harms_nobody(target):
    member = Member(target)
    association = member.associate()
    waiting = member.connect_io(association)

    member.connect_io(association).queue.reset()
    guessing = member.connect_io(association)
    guessing.secret = Secret(noise(32))
    assert_refused(guessing.run(0, 3), Reason.FAILED)
    if TRANSPORT == "tcp":
        flooding = member.connect_io(association, sqsize=1).queue
        flooding.submit_all([dhchap.send(bytes(72))] * 3, in_capsule=False, hold=True)
        flooding.wait_ended()

    queue = member.io_queue(association)
    # The identifier is taken now, even for one who has the key.
    waiting.run(0, 3).queue.submit(dhchap.receive())
    waiting.queue.wait_ended()
    member.host.open().fails(association.connect_command(), Status.COMMAND_SEQUENCE_ERROR)
    queue.ok(command.read(0, 512))
    equal(association.has_failed(), False)
    member.io_queue(association, 2).ok(command.read(0, 512))


@queue_case
def an_io_queue_cannot_finish_across_a_reset(target):
    member = Member(target)
    association = member.associate()
    transaction = member.connect_io(association).run(0, 3)
    association.reset()
    association.enable()
    transaction.queue.submit(dhchap.receive())
    transaction.queue.wait_ended()
    member.io_queue(association).ok(command.read(0, 512))


@case
def a_new_key_counts_from_the_next_admin_transaction(target):
    member = Member(target)
    association = member.associate()
    queue, old = member.io_queue(association), member.secret
    member.secret = Secret(noise(48), 2)
    member.configure()
    queue.ok(command.read(0, 512))

    newcomer = member.connect()[1]
    newcomer.secret = old
    assert_refused(newcomer.run(0, 3), Reason.FAILED)
    Transaction(queue, member.names, old).run()

    member.transaction(association.admin).run()
    transaction = member.transaction(queue)
    for step in range(4):
        transaction.run(step, step + 1)
        queue.ok(command.read(0, 512))
    late = member.connect_io(association, 2)
    late.secret = old
    assert_refused(late.run(0, 3), Reason.FAILED)
    if TRANSPORT != "fc":
        queue.ok(command.read(0, 512))


@case
def a_psk_needs_a_port_with_tls(target):
    member = Member(target)
    for sc_c in (1, dhchap.NEW_PSK, dhchap.REPLACE_PSK):
        _, transaction = member.connect()
        transaction.sc_c = sc_c
        assert_refused(transaction.run(0, 1), Reason.CONCATENATION_MISMATCH)


main()
