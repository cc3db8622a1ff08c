//! A program that works with `Vec`s works with ours, under the limits that a cluster sets.
