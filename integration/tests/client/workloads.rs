//! Real programs at work in a mount. The scripts in `workloads/` know only their working
//! directory, so they suit any kind of fileset.

use std::path::Path;
use std::time::Duration;

use integration::{Guest, Kernel, Scratch, package_file, quote};

use crate::rig::{Rig, Setup, Store, opener, run_in, trusting};

const WORKLOAD_PATIENCE: Duration = Duration::from_secs(600);

#[track_caller]
pub(crate) fn run_workload(guest: &Guest, dir: &str, script: &str, argument: &str) -> String {
    let script = quote(package_file("workloads").join(script));
    guest.run_within(WORKLOAD_PATIENCE, &format!("cd {dir}; {script} {argument}"))
}

/// Packs part of this project's source as `tree.tar`.
fn source_archive() -> Scratch {
    archive(&package_file(".."), "dist replication xdr")
}

fn archive(parent: &Path, members: &str) -> Scratch {
    let scratch = Scratch::new();
    run_in(&scratch, &format!("tar -cf tree.tar -C {} {members}", quote(parent)));
    scratch
}

#[track_caller]
fn unpack_and_compare(rig: &Rig, archive: &Scratch) {
    let archive = archive.join("tree.tar");
    run_workload(&rig.client, "/mnt", "tree.sh", &rig.client.give(&archive));
    // The script has compared a managed fileset in the only way that there is.
    if rig.store == Store::InPlace {
        rig.on_server(&format!("tar -C tree --compare -f {}", quote(archive)));
    }
}

#[track_caller]
fn clone_and_fsck(guest: &Guest, dir: &str) {
    let scratch = source_archive();
    run_in(
        &scratch,
        "unset ${!GIT_@}; export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
         mkdir source; cd source; tar --no-same-owner -xf ../tree.tar
         git init --quiet; git add .
         git -c user.name=test -c user.email=test@example.test commit --quiet --message=Start
         git bundle create --quiet ../source.bundle --all",
    );
    run_workload(guest, dir, "git.sh", &guest.give(&scratch.join("source.bundle")));
}

on_every_setup!(
    a_source_tree_unpacks_and_compares,
    git_clones_and_passes_fsck,
    a_program_compiles_and_runs,
    sqlite_keeps_two_writers_apart,
    fio_reads_back_what_it_wrote,
);

fn a_source_tree_unpacks_and_compares(setup: Setup) {
    unpack_and_compare(&Rig::new(setup), &source_archive());
}

fn git_clones_and_passes_fsck(setup: Setup) {
    clone_and_fsck(&Rig::new(setup).client, "/mnt");
}

fn a_program_compiles_and_runs(setup: Setup) {
    run_workload(&Rig::new(setup).client, "/mnt", "compile.sh", "");
}

fn sqlite_keeps_two_writers_apart(setup: Setup) {
    run_workload(&Rig::new(setup).client, "/mnt", "sqlite.sh", "");
}

fn fio_reads_back_what_it_wrote(setup: Setup) {
    run_workload(&Rig::new(setup).client, "/mnt", "fio.sh", "");
}

#[track_caller]
fn pass_client_cases(rig: &Rig) {
    assert_eq!(run_workload(&rig.client, "/mnt", "client-cases.sh", ""), "10 passed, 0 failed");
}

on_every_store!(linux_6_1_unpacks_reads_and_locks);

mod faults_known_from_other_servers_are_absent {
    setups!(faults_known_from_other_servers_are_absent: managed V4_2 Managed);
    #[cfg(feature = "full")]
    setups!(faults_known_from_other_servers_are_absent: in_place V4_2 InPlace, three_copies V4_2 ThreeCopies);
}

fn faults_known_from_other_servers_are_absent(setup: Setup) {
    pass_client_cases(&Rig::new(setup));
}

fn old_kernel_rig(setup: Setup) -> Rig {
    let rig =
        Rig::start_with(Kernel::V6_1, setup.store, Scratch::new(), trusting).mounted(setup.version);
    assert!(rig.client.run("uname -r").starts_with("6.1."));
    rig
}

fn linux_6_1_unpacks_reads_and_locks(setup: Setup) {
    let rig = old_kernel_rig(setup);
    unpack_and_compare(&rig, &source_archive());
    // Unlike 6.12, it has no use for READ_PLUS.
    assert!(rig.client.successes("/mnt", "READ") > 0);
    // The file is new, and so has no delegation that would keep the lock from the server.
    let mut holder = opener(&rig.client, "/mnt/f");
    holder.run("lock(f)");
    assert_eq!(opener(&rig.client, "/mnt/f").errno("lock(f)"), "EAGAIN");
    assert!(rig.client.successes("/mnt", "LOCK") > 0);
}

#[cfg(feature = "full")]
mod full {
    use integration::Version;

    use super::*;

    on_every_setup!(linux_6_1_runs_every_workload, a_large_source_tree_unpacks_and_compares);

    fn linux_6_1_runs_every_workload(setup: Setup) {
        let rig = old_kernel_rig(setup);
        unpack_and_compare(&rig, &source_archive());
        clone_and_fsck(&rig.client, "/mnt");
        for script in ["compile.sh", "sqlite.sh", "fio.sh"] {
            run_workload(&rig.client, "/mnt", script, "");
        }
        pass_client_cases(&rig);
    }

    fn a_large_source_tree_unpacks_and_compares(setup: Setup) {
        unpack_and_compare(
            &Rig::new(setup),
            &archive(Path::new("/usr/include"), "linux asm-generic"),
        );
    }

    #[test]
    fn faults_known_from_other_servers_are_absent_on_older_versions() {
        pass_client_cases(&Rig::new(Version::V4_0));
        pass_client_cases(&Rig::new(Version::V4_1));
    }
}
