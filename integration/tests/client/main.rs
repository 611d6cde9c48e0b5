//! `glamourd` as the stock Linux client sees it.

/// Makes one test for each NFS version out of each function that takes a `Version`. 4.2 is 4.1
/// with more operations, so CI leaves 4.1 to the slower matrix.
macro_rules! on_every_version {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use integration::Version;

            #[test]
            fn v4_0() {
                super::$test(Version::V4_0);
            }

            #[cfg(feature = "full")]
            #[test]
            fn v4_1() {
                super::$test(Version::V4_1);
            }

            #[test]
            fn v4_2() {
                super::$test(Version::V4_2);
            }
        }
    )+};
}

/// As `on_every_version!`, for functions that take a `Setup`: in place, managed and on three copies.
/// CI has each store, and the slower matrix more versions. `one_copy:` is for what three copies lack.
macro_rules! on_every_setup {
    (one_copy: $($test:ident),+ $(,)?) => {$(
        mod $test {
            on_every_setup!(@one_copy $test);
        }
    )+};
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            on_every_setup!(@one_copy $test);
            setups!($test: three_copies_v4_2 V4_2 ThreeCopies);
            #[cfg(feature = "full")]
            setups!($test: three_copies_v4_0 V4_0 ThreeCopies);
        }
    )+};
    (@one_copy $test:ident) => {
        setups!($test: v4_0 V4_0 InPlace, managed_v4_2 V4_2 Managed);
        #[cfg(feature = "full")]
        setups!($test: v4_1 V4_1 InPlace, v4_2 V4_2 InPlace, managed_v4_0 V4_0 Managed,
            managed_v4_1 V4_1 Managed);
    };
}

/// As `on_every_setup!`, on 4.2 only. `managed:` is for what a directory in place lacks.
macro_rules! on_every_store {
    (one_copy: $($test:ident),+ $(,)?) => {$(
        mod $test {
            setups!($test: in_place V4_2 InPlace, managed V4_2 Managed);
        }
    )+};
    (managed: $($test:ident),+ $(,)?) => {$(
        mod $test {
            setups!($test: managed V4_2 Managed, three_copies V4_2 ThreeCopies);
        }
    )+};
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            setups!($test: in_place V4_2 InPlace, managed V4_2 Managed, three_copies V4_2 ThreeCopies);
        }
    )+};
}

macro_rules! setups {
    ($test:ident: $($name:ident $version:ident $store:ident),+) => {$(
        #[test]
        fn $name() {
            use $crate::rig::{Setup, Store};
            super::$test(Setup { version: integration::Version::$version, store: Store::$store });
        }
    )+};
}

mod acls;
mod admission;
mod adoption;
mod balancing;
mod boundaries;
mod cells;
mod delegations;
mod failover;
mod files;
mod first_minute;
mod forwarding;
mod history;
mod in_place;
mod kerberos;
mod locks;
mod manual;
mod migration;
mod migration_faults;
mod namespace;
mod naming;
mod permissions;
mod records;
mod referrals;
mod replicas;
mod replication;
mod restart;
mod rig;
mod saving;
mod space;
mod v4_2;
mod workloads;
