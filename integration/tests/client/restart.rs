//! Clients that go on working while the daemon dies and returns.
//!
//! The lease is several times as long as any step may take, so none of these can pass by waiting
//! for one to end.

use std::thread::sleep;
use std::time::Duration;

use integration::{Scratch, Version, wait_until};

use crate::records::Records;
use crate::rig::{Rig, Setup, opener, trusting};

on_every_setup!(a_locked_writer_loses_nothing_to_kill_9, open_files_outlive_a_clean_stop);

fn a_locked_writer_loses_nothing_to_kill_9(setup: Setup) {
    let mut rig = Rig::new(setup);
    let second = rig.another_client(setup.version);
    let mut writer = Records::start(&rig.client, "write", "/mnt/records");
    let mut contender = Records::start(&second, "contend", "/mnt/records");

    rig.daemon.restart();
    writer.goes_on();
    contender.goes_on();

    // This time the contender is back well before the holder.
    rig.client.port().unplug();
    rig.daemon.restart();
    second.run("echo at once >/mnt/other; flock --nonblock /mnt/other true");
    sleep(Duration::from_secs(1));
    rig.client.port().plug();
    writer.goes_on();

    contender.stop();
    let verify = format!("seq -f %0511.0f {} | cmp - records", writer.stop());
    rig.on_server(&verify);
    second.run(&format!("cd /mnt; flock records true; {verify}"));
}

fn open_files_outlive_a_clean_stop(setup: Setup) {
    let mut rig = Rig::new(setup);
    let mut process = opener(&rig.client, "/mnt/f");
    process.run("lock(f); os.write(f, b'before ')");

    assert!(rig.daemon.terminate().success());
    rig.daemon.start();

    process.run("os.write(f, b'after'); os.fsync(f)");
    assert_eq!(rig.on_server("cat f"), "before after");
    let second = rig.another_client(setup.version);
    assert_eq!(opener(&second, "/mnt/f").errno("lock(f)"), "EAGAIN");
}

#[test]
fn only_its_locked_file_waits_for_an_idle_4_0_client() {
    let mut rig = Rig::new(Version::V4_0);
    let (mut holder, mut reader) =
        (opener(&rig.client, "/mnt/locked"), opener(&rig.client, "/mnt/open"));
    holder.run("lock(f)");
    rig.client.port().unplug();
    rig.daemon.restart();

    let second = rig.another_client(Version::V4_2);
    second.run(
        "cd /mnt; mkdir d; echo new >d/f; mv d/f d/g; flock --nonblock open echo shared >open",
    );
    let mut contender = second.python();
    contender.begin("f = os.open('/mnt/locked', os.O_RDWR); lock(f)");
    // The server may refuse, or have the contender wait.
    let early_answer = contender.answer_within(Duration::from_secs(2));

    rig.client.port().plug();
    holder.run("os.write(f, b'still mine'); os.fsync(f)");
    assert_eq!(early_answer.unwrap_or_else(|| contender.answer()), Err("EAGAIN".to_owned()));
    reader.run("lock(f)");
    assert_eq!(reader.run("os.read(f, 6)"), "b'shared'");

    holder.run("unlock(f)");
    contender.run("lock(f)");
}

/// Killing the daemon loses nothing from the machine's page cache, so the test plays the power cut.
#[test]
fn uncommitted_writes_are_sent_again_after_a_restart() {
    let mut rig = Rig::start(Scratch::new(), trusting);
    // With this option the client sends writes at once, and commits them only when it has to.
    rig.client.mount_with("write=eager", &rig.source("/local/data"), "/mnt");
    let mut writer = opener(&rig.client, "/mnt/f");
    writer.run("os.write(f, b'x' * 2**22)");
    wait_until("the writes have arrived", || rig.on_server("tr -cd x <f | wc -c") == "4194304");
    assert_eq!(rig.client.successes("/mnt", "COMMIT"), 0);

    rig.daemon.kill();
    rig.on_server("truncate -s 0 f");
    rig.daemon.start();

    writer.run("os.fsync(f)");
    assert_eq!(rig.on_server("tr -cd x <f | wc -c"), "4194304");
}
