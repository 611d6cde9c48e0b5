//! Running one test on each kind of writable fileset.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    InPlace,
    Managed,
    ThreeCopies,
}

/// Makes three tests out of each function that takes a [`Kind`].
macro_rules! on_every_kind {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use $crate::kinds::Kind;

            #[test]
            fn in_place() {
                super::$test(Kind::InPlace);
            }

            #[test]
            fn managed() {
                super::$test(Kind::Managed);
            }

            #[test]
            fn three_copies() {
                super::$test(Kind::ThreeCopies);
            }
        }
    )+};
}
pub(crate) use on_every_kind;
