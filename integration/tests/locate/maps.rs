//! `file://` references.

use std::fs;
use std::process::Command;

use integration::{Scratch, output_of};
use locate::LocateError;

use crate::rig::{Rig, assert_unavailable};

fn reference(dir: &Scratch, key: &str) -> String {
    format!("file://{}/map/{key}", dir.path().display())
}

#[test]
fn a_map_is_read_as_people_save_it() {
    let rig = Rig::new(&["host-record=a.example.test,192.0.2.201"]);
    let text = "\u{feff}home\tA.Example.TEST:/Café  192.0.2.202:/b \r\n\r\n# note\r\nbad a\r\nlast [::2]:/";
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [text.as_bytes(), &utf16] {
        let dir = Scratch::new();
        fs::write(dir.join("map"), bytes).unwrap();
        let locate = |key| rig.locate(&reference(&dir, key));
        assert_eq!(locate("home").unwrap(), "192.0.2.201:/Café 192.0.2.202:/b");
        assert_eq!(locate("last").unwrap(), "[::2]:/");
        assert!(matches!(locate("bad"), Err(LocateError::Unusable(why)) if why.contains("line 4")));
    }
    assert_eq!(rig.times_logged("location map"), 2, "each file's bad line is logged once");
}

#[test]
fn a_map_is_followed_through_edits_mistakes_and_absence() {
    let (rig, dir) = (Rig::new(&[]), Scratch::new());
    let (home, save) = (reference(&dir, "home"), |text| fs::write(dir.join("map"), text).unwrap());
    assert_unavailable(rig.locate(&home), "No such file");
    save("home 192.0.2.201:/a");
    rig.wait_for(&home, "192.0.2.201:/a");
    save("home 192.0.2.201:/b");
    rig.wait_for(&home, "192.0.2.201:/b");
    fs::remove_file(dir.join("map")).unwrap();
    rig.holds_until_logged(&home, "192.0.2.201:/b", "the last answer is kept");
    save("home 192.0.2.201/c");
    rig.holds_until_logged(&home, "192.0.2.201:/b", "no usable location");
    save("other 192.0.2.201:/d");
    rig.wait_for_not_found(&home);
}

#[test]
fn a_host_keeps_its_address_while_dns_is_down() {
    let (mut rig, dir) = (Rig::new(&["host-record=a.example.test,192.0.2.201"]), Scratch::new());
    fs::write(dir.join("map"), "home a.example.test:/a").unwrap();
    assert_eq!(rig.locate(&reference(&dir, "home")).unwrap(), "192.0.2.201:/a");
    rig.dns.stop();
    rig.holds_until_logged(&reference(&dir, "home"), "192.0.2.201:/a", "DNS does not answer");
}

#[test]
fn a_pipe_is_not_waited_on() {
    let (rig, dir) = (Rig::new(&[]), Scratch::new());
    output_of(Command::new("mkfifo").arg(dir.join("map")));
    assert_unavailable(rig.locate(&reference(&dir, "home")), "not a regular file");
}
