//! Every collective, against a serial model.
