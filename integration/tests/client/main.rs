//! `glamourd` as the stock Linux client sees it.

/// Makes one test for each NFS version out of each function that takes a `Version`.
macro_rules! on_every_version {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use integration::Version;

            #[test]
            fn v4_0() {
                super::$test(Version::V4_0);
            }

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

mod admission;
mod cells;
mod files;
mod first_minute;
mod in_place;
mod locks;
mod namespace;
mod naming;
mod permissions;
mod referrals;
mod restart;
mod rig;
mod space;
mod v4_2;
mod workloads;
