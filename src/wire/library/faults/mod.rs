//! The wrong results that libraries give, and the ways round them.
