//! The background scrub.
