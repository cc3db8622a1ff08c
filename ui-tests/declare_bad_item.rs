guarded_mpi::message_type! {
    #[derive(Clone, Copy)]
    enum Command {
        Stop,
        Step(f64),
    }
}

guarded_mpi::message_type! {
    #[derive(Clone, Copy)]
    struct Borrowing<'a>(&'a f64);
}

guarded_mpi::message_type! {
    union Either {
        flag: bool,
        byte: u8,
    }
}

guarded_mpi::message_type! {
    struct NotCopy(f64);
}

fn main() {}
