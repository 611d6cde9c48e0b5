//! Starting and stopping `glamourd`.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use integration::wire::Client;
use integration::{Daemon, Process, Scratch, binary};
use nfs4_proto::Attr;

use crate::rig::*;

const FAILED: i32 = 1;
const WRONG_USAGE: i32 = 2;

/// Runs the daemon in `scratch`, and checks that it stops with one line that holds each of `causes`.
#[track_caller]
fn assert_stops(scratch: &Scratch, flags: &[&str], code: i32, causes: &[&str]) {
    let output = File::create(scratch.join("output")).unwrap();
    let mut command = Command::new(binary("glamourd"));
    command.current_dir(scratch).env("GLAMOUR_STATE", "state");
    command.args(["--listen", "127.0.0.1:0"]).args(flags);
    command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
    let status = Process::spawn(&mut command).wait();
    let said = fs::read_to_string(scratch.join("output")).unwrap();
    assert_eq!((status.code(), said.lines().count()), (Some(code), 1), "{flags:?}: {said}");
    assert!(said.starts_with("glamourd: "), "{said}");
    causes.iter().for_each(|cause| assert!(said.contains(cause), "no {cause:?} in {said}"));
}

#[test]
fn a_port_in_use_stops_it() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    assert_stops(&Scratch::new(), &["--listen", &address], FAILED, &[&address, "in use"]);
}

#[test]
fn a_state_directory_in_use_stops_it_and_its_user_goes_on() {
    let rig = Rig::start();
    let state = rig.daemon.state_dir().display().to_string();
    assert_stops(&Scratch::new(), &["--state", &state], FAILED, &[&state, "in use"]);
    rig.mount(1);
}

#[test]
fn a_directory_that_cannot_be_used_stops_it() {
    let scratch = Scratch::new();
    fs::create_dir_all(scratch.join("data/inner")).unwrap();
    fs::write(scratch.join("plain"), "").unwrap();
    for (flags, causes) in [
        (&["--export", "missing"][..], ["missing", "No such file"]),
        (&["--export", "x=two\nlines"], ["two lines", "No such file"]),
        (&["--export", "plain"], ["plain", "ot a directory"]),
        (&["--export", "data", "--export", "data/inner"], ["inner", "contains the other"]),
        (&["--export", "all=."], ["state directory", "--state"]),
        (&["--state", "plain"], ["plain", "state directory"]),
    ] {
        assert_stops(&scratch, flags, FAILED, &causes);
    }
}

#[test]
fn a_lock_journal_that_cannot_be_opened_stops_it() {
    let scratch = Scratch::new();
    fs::create_dir_all(scratch.join("state/locks.db")).unwrap();
    assert_stops(&scratch, &[], FAILED, &["lock journal", "locks.db"]);
}

#[test]
fn a_wrong_flag_stops_it_before_it_makes_anything() {
    let scratch = Scratch::new();
    for (flags, cause) in [
        (&["--fast"][..], "--fast"),
        (&["--lease"], "value"),
        (&["--lease", "0"], "1 to 3600"),
        (&["--listen", "nowhere"], "IP address"),
        (&["--allow", "127.0.0.1/33"], "127.0.0.1/33"),
        (&["--allow", "127.0.0.1(fast)"], "\"fast\" is not an option"),
        (&["--allow", "127.0.0.1 (ro)"], "space"),
        (&["--cell", "a/b"], "a/b"),
        (&["--refer", "/far"], "PATH=REFERENCE"),
        (&["--refer", "/far=gopher://x"], "server://"),
    ] {
        assert_stops(&scratch, flags, WRONG_USAGE, &[flags[0], cause]);
    }
    assert!(!scratch.join("state").exists());
}

#[test]
fn a_wrong_configuration_file_stops_it() {
    let scratch = Scratch::new();
    let flags = ["--config", "glamour.toml"];
    assert_stops(&scratch, &flags, WRONG_USAGE, &["glamour.toml", "No such file"]);
    for (text, cause) in [
        (&b"lease = 5\nexports = []"[..], "line 2: \"exports\" is not a setting"),
        (b"allow = ['127.0.0.1(fast)']", "line 1: allow: \"fast\""),
        (b"lease = 5\nlease = 6", "line 2"),
        (b"cell = 'open", "line 1"),
        (b"cell = '\xff'", "UTF-8"),
    ] {
        fs::write(scratch.join("glamour.toml"), text).unwrap();
        assert_stops(&scratch, &flags, WRONG_USAGE, &["glamour.toml", cause]);
    }
}

#[test]
fn a_configuration_file_is_served() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.join("photos")).unwrap();
    let text =
        format!("cell = 'example'\nexport = ['photos']\nallow = ['{TRUSTING}']\nlease = 42\n");
    fs::write(scratch.join("glamour.toml"), text).unwrap();
    let daemon =
        Daemon::on_loopback().args(["--config"]).args([scratch.join("glamour.toml")]).start();
    assert!(daemon.ready_line().unwrap().contains(":/example/photos "));
    let mut client = Client::connect(daemon.address(), 0);
    let photos = client.lookup_path("/example/photos").unwrap();
    let attrs = client.on(&photos, [getattr(&[Attr::LeaseTime])]).attrs().unwrap();
    assert_eq!(attrs.get::<u32>(Attr::LeaseTime), 42);
}

#[test]
fn sigterm_ends_it_cleanly_while_a_client_is_connected() {
    let mut rig = Rig::start();
    let _connected = rig.mount(1);
    assert_eq!(rig.daemon.terminate().code(), Some(0));
    assert!(rig.daemon.log().ends_with("stopped\n"));
}
