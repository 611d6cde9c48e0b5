//! `ldap://` and `ldaps://` references.

use std::fs;
use std::process::Command;

use integration::{Host, Scratch, Slapd, output_of, package_file, wait_until};
use locate::LocateError;

use crate::rig::{Rig, assert_unavailable};

const HOME: &str = "ldap://ldap.example.test/home";
const TARGET: &str = "192.0.2.201:/home";

/// A directory that has `home` in the open, and `secret` in its private part.
fn directory() -> (Rig, Slapd, Host) {
    let mut rig = Rig::new(&[]);
    let host = rig.network.host("ldap");
    rig.dns.restart(&[&format!("host-record={},other.example.test,{}", Slapd::NAME, host.ipv4())]);
    let slapd = Slapd::start(&host);
    slapd.add(Slapd::BASE, "home", &[TARGET]);
    slapd.add(Slapd::PRIVATE, "secret", &[TARGET]);
    (rig, slapd, host)
}

#[test]
fn an_entry_is_found_with_or_without_a_base() {
    let (rig, slapd, _) = directory();
    slapd.add(
        Slapd::BASE,
        "two",
        &["192.0.2.202:\"/a b\" ro,soft", "a,suid:/", "[2001:db8::c9]:/c"],
    );
    for options in ["", "-b dc=example,dc=test -p 389"] {
        let found = rig.locate(&format!("ldap://ldap.example.test/two {options}"));
        assert_eq!(found.unwrap(), "192.0.2.202:/a b [2001:db8::c9]:/c");
    }
    wait_until("the options are logged", || rig.times_logged("\"ro,soft\" is taken") > 0);
    assert!(matches!(rig.locate(&format!("{HOME} -b dc=other")), Err(LocateError::NotFound(_))));
    assert_unavailable(rig.locate(&format!("{HOME} -b nonsense")), "invalidDNSyntax");
    assert_unavailable(rig.locate(&format!("{HOME} -p 390")), "refused");
}

#[test]
fn a_key_is_text_and_not_a_filter() {
    let (rig, slapd, _) = directory();
    for key in ["*", "h*", "home)(cn=home", "\\68ome"] {
        let outcome = rig.locate(&format!("ldap://ldap.example.test/{key}"));
        assert!(matches!(outcome, Err(LocateError::NotFound(_))), "{key}: {outcome:?}");
    }
    slapd.add(Slapd::BASE, "a (b)*", &["192.0.2.202:/"]);
    assert_eq!(rig.locate("ldap://ldap.example.test/\"a (b)*\"").unwrap(), "192.0.2.202:/");
}

#[test]
fn two_entries_with_one_key_are_not_taken_for_replicas() {
    let (rig, slapd, _) = directory();
    let lab = format!("ou=lab,{}", Slapd::BASE);
    slapd.apply(&format!("dn: {lab}\nobjectClass: organizationalUnit\n"));
    slapd.add(&lab, "home", &["192.0.2.202:/lab"]);
    assert!(matches!(rig.locate(HOME), Err(LocateError::Unusable(why)) if why.contains(&lab)));
    assert_eq!(rig.locate(&format!("{HOME} -b {lab}")).unwrap(), "192.0.2.202:/lab");
}

#[test]
fn a_bind_over_tls_sees_what_others_cannot() {
    let (rig, slapd, host) = directory();
    let ca = format!("--ca-file {}", slapd.ca_file().display());
    let bind = format!("-D {} -y {}", Slapd::READER, slapd.password_file().display());
    for server in [Slapd::NAME.to_owned(), host.ipv4().to_string(), format!("[{}]", host.ipv6())] {
        for url in [format!("ldaps://{server}/secret"), format!("ldap://{server}/secret -ZZ")] {
            assert_eq!(rig.locate(&format!("{url} {ca} {bind}")).unwrap(), TARGET, "{url}");
            assert!(matches!(rig.locate(&format!("{url} {ca}")), Err(LocateError::NotFound(_))));
        }
    }
    assert_eq!(rig.times_logged("unencrypted"), 0);
    rig.holds_until_logged(&format!("{HOME} {bind}"), TARGET, "unencrypted");
}

#[test]
fn a_server_that_is_not_trusted_gets_no_password() {
    let (rig, slapd, _) = directory();
    let ca = format!("--ca-file {}", slapd.ca_file().display());
    let bind = format!("-D {} -y {}", Slapd::READER, slapd.password_file().display());
    for reference in [
        format!("ldaps://ldap.example.test/home {bind}"),
        format!("ldap://ldap.example.test/home -Z {bind}"),
        format!("ldaps://other.example.test/home {ca} {bind}"),
    ] {
        assert_unavailable(rig.locate(&reference), "invalid peer certificate");
    }
    assert!(!slapd.log().contains(&format!("BIND dn=\"{}\"", Slapd::READER)));
}

#[test]
fn a_bad_password_or_ca_file_is_named() {
    let ((rig, _slapd, _), dir) = (directory(), Scratch::new());
    let with_file = |options: &str, name: &str, text: &str| {
        fs::write(dir.join(name), text).unwrap();
        rig.locate(&format!("{HOME} {options} {}", dir.join(name).display()))
    };
    let bind = format!("-D {} -y", Slapd::READER);
    assert_unavailable(with_file(&bind, "wrong", "wrong\n"), "invalidCredentials");
    assert_unavailable(with_file(&bind, "empty", "\n"), "must hold one line");
    assert_unavailable(with_file("-ZZ --ca-file", "ca", "text"), "no certificate");
}

#[test]
fn an_answer_outlives_the_server_but_not_its_entry() {
    let (rig, mut slapd, _) = directory();
    assert_eq!(rig.locate(HOME).unwrap(), TARGET);
    slapd.stop();
    rig.holds_until_logged(HOME, TARGET, "the last answer is kept");
    slapd.restart();
    let change = format!("dn: cn=home,{}\nchangetype:", Slapd::BASE);
    slapd.apply(&format!("{change} modify\nreplace: fslocations\nfslocations: 192.0.2.202:/\n"));
    rig.wait_for(HOME, "192.0.2.202:/");
    slapd.apply(&format!("{change} delete\n"));
    rig.wait_for_not_found(HOME);
}

#[test]
fn a_silent_server_is_passed_over_or_fails_its_own_reference() {
    let (rig, _slapd, _) = directory();
    let silent = rig.network.host("silent");
    silent.port().unplug();
    let (silent, closed) = (silent.ipv4(), rig.dns_host.ipv4());
    assert_unavailable(rig.locate(&format!("ldap://{silent}/home")), "no answer within 2 seconds");
    let all = format!("ldap://{silent},{closed},unknown.test,ldap.example.test/home");
    assert_eq!(rig.locate(&all).unwrap(), TARGET);
}

#[test]
fn both_forms_of_the_schema_define_the_same() {
    let dir = Scratch::new();
    let [schema, ldif] =
        ["schema", "ldif"].map(|it| package_file(&format!("../dist/ldap/rnfs.{it}")));
    let old = format!("include /etc/ldap/schema/core.schema\ninclude {schema:?}\n");
    let new = format!(
        "dn: cn=config\nobjectClass: olcGlobal\n\ndn: cn=schema,cn=config\nobjectClass: olcSchemaConfig\n\n\
         include: file:///etc/ldap/schema/core.ldif\n\n{}",
        fs::read_to_string(ldif).unwrap()
    );
    fs::write(dir.join("slapd.conf"), old).unwrap();
    fs::write(dir.join("config.ldif"), new).unwrap();
    let definitions = |load: &str| {
        let script = format!(
            "mkdir d; {load}; slapcat -n0 -F d -o ldif_wrap=no | grep 250.1.6[45]; rm -r d"
        );
        let mut shell = Command::new("sh");
        output_of(shell.env("PATH", "/usr/sbin:/usr/bin").current_dir(&dir).args(["-ec", &script]))
    };
    let converted = definitions("slaptest -f slapd.conf -F d");
    assert_eq!(converted.lines().count(), 2);
    assert_eq!(definitions("slapadd -n0 -F d -l config.ldif"), converted);
}
