#![no_main]
glamour_fuzz::fuzzer!(references);
