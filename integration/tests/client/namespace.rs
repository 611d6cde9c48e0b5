//! The tree that the exports hang in.

use integration::{Scratch, Version};

use crate::rig::{Rig, run_in, trusting};

/// The cell `example`, with the exports `data` and `more`. Each has a file `f` that names it.
fn two_exports(more: &Scratch) -> Rig {
    let rig = Rig::start(Scratch::new(), |daemon| {
        trusting(daemon).args(["--cell", "example"]).export("more", more)
    });
    rig.on_server("echo data >f");
    run_in(more, "echo more >f");
    rig
}

on_every_version!(the_cell_lists_its_exports_and_takes_no_changes);

fn the_cell_lists_its_exports_and_takes_no_changes(version: Version) {
    let more = Scratch::new();
    let rig = two_exports(&more);
    rig.client.mount(version, &rig.source("/"), "/mnt");
    rig.on_client(
        r#"same "$(ls)" example
         cd example
         same "$(ls -A)" $'data\nmore'
         same "$(cat data/f more/f)" $'data\nmore'
         refused 'No such file' ls absent
         refused 'Read-only' mkdir new
         refused 'Read-only' touch new"#,
    );
}

#[test]
fn each_export_is_a_file_system_of_its_own() {
    let more = Scratch::new();
    let rig = two_exports(&more);
    rig.client.mount(Version::V4_2, &rig.source("/example"), "/mnt");
    assert_eq!(rig.on_client("stat -c %d . data/f more/f | sort -u | wc -l"), "3");

    let mut process = rig.client.python();
    assert_eq!(process.errno("os.rename('/mnt/data/f', '/mnt/more/g')"), "EXDEV");
    assert_eq!(process.errno("os.link('/mnt/data/f', '/mnt/more/g')"), "EXDEV");
    rig.on_client("mv data/f more/g");
    assert_eq!(run_in(&more, "cat g"), "data");
}

#[test]
fn a_fileset_is_reached_by_its_unlisted_name() {
    let more = Scratch::new();
    let rig = two_exports(&more);
    rig.client.mount(Version::V4_2, &rig.source("/example"), "/mnt/cell");
    rig.client.mount(Version::V4_2, &rig.source("/example/.filesets/more"), "/mnt/direct");
    rig.on_client(
        r#"same $(<cell/.filesets/data/f) data
         same $(<direct/f) more
         test cell/.filesets/data/f -ef cell/data/f
         refused 'No such file' ls cell/.filesets/absent
         same "$(ls -A cell)" $'data\nmore'"#,
    );
}

#[test]
fn any_domain_root_leads_to_the_cell() {
    let more = Scratch::new();
    let rig = two_exports(&more);
    for domain in ["example.test", "another.example"] {
        rig.client.mount(
            Version::V4_2,
            &rig.source(&format!("/.domainroot/{domain}")),
            &format!("/mnt/{domain}"),
        );
        assert_eq!(rig.on_client(&format!("cd {domain}; ls -A; cat more/f")), "data\nmore\nmore");
    }
}

#[test]
fn a_directory_inside_an_export_mounts_and_a_missing_one_does_not() {
    let rig = Rig::start(Scratch::new(), trusting);
    rig.on_server("mkdir -p a/b; echo inside >a/b/f");
    rig.client
        .run(&format!("refused 'No such file' mount -t nfs4 {} /mnt", rig.source("/local/absent")));
    rig.client.mount(Version::V4_2, &rig.source("/local/data/a/b"), "/mnt");
    assert_eq!(rig.on_client("cat f"), "inside");
}
