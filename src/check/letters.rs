//! What the ranks tell each other, apart from the note beside each message.

use super::judge::CommId;
use super::judge::codec::record;
use super::judge::collective::Account;
use super::judge::conflict::Touch;
use super::judge::deadlock::Blocked;
use super::judge::report::Line;

record! {
    /// A line that sends.
    struct Origin {
        call: String,
        /// Empty for a plain call.
        site: String,
        element: String,
        element_bytes: u64,
    }
}

record! {
    enum Finding {
        Collective { account: Account },
        /// What other ranks find under the same title goes into the same report.
        Messages { title: String, sections: Vec<Vec<Line>> },
        Deadlock { text: String },
        /// The job goes on.
        Warning { text: String },
    }
}

record! {
    enum Letter {
        /// What the sender's notes mean by `number`.
        Origin { number: u32, origin: Origin },
        /// The sender's messages on this communicator may have no note.
        Unnoted { comm: CommId },
        /// What are you waiting for?
        Question { round: u64 },
        Answer { round: u64, blocked: Option<Blocked> },
        Alarm { finding: Finding },
        /// The sender will report the finding that it was sent.
        Heard {},
        /// What the sender did to the receiver's elements in the phase that `meeting` ends.
        Touches { window: u64, meeting: u64, calls: Vec<String>, touches: Vec<Touch> },
    }
}
