//! Small numbers in the order of their arrival, with a cursor that goes round them. Every step
//! takes constant time.

#[derive(Debug, Clone, Copy, Default)]
struct Links {
    previous: u32,
    next: u32,
}

#[derive(Debug, Default)]
pub(super) struct Ring {
    /// By number. Only those of members mean anything, as do the two fields below.
    links: Vec<Links>,
    oldest: u32,
    cursor: u32,
    len: usize,
}

impl Ring {
    /// `number` must not be a member.
    #[inline]
    pub(super) fn insert(&mut self, number: u32) {
        if self.links.len() <= number as usize {
            self.links.resize(number as usize + 1, Links::default());
        }
        if self.len == 0 {
            (self.oldest, self.cursor) = (number, number);
            self.links[number as usize].previous = number;
        }
        let newest = self.links[self.oldest as usize].previous;
        self.links[number as usize] = Links { previous: newest, next: self.oldest };
        self.links[newest as usize].next = number;
        self.links[self.oldest as usize].previous = number;
        self.len += 1;
    }

    /// `number` must be a member.
    #[inline]
    pub(super) fn remove(&mut self, number: u32) {
        let Links { previous, next } = self.links[number as usize];
        self.links[previous as usize].next = next;
        self.links[next as usize].previous = previous;
        for marker in [&mut self.oldest, &mut self.cursor] {
            if *marker == number {
                *marker = next;
            }
        }
        self.len -= 1;
    }

    /// The member at the cursor, which moves on.
    pub(super) fn turn(&mut self) -> Option<u32> {
        let next = self.links.get(self.cursor as usize).filter(|_| self.len > 0)?.next;
        Some(std::mem::replace(&mut self.cursor, next))
    }

    /// The oldest member and the newest.
    pub(super) fn ends(&self) -> Option<[u32; 2]> {
        (self.len > 0).then(|| [self.oldest, self.links[self.oldest as usize].previous])
    }

    /// From the oldest.
    pub(super) fn members(&self) -> impl Iterator<Item = u32> {
        let next = |number: &u32| self.links.get(*number as usize).map(|links| links.next);
        std::iter::successors(Some(self.oldest), next).take(self.len)
    }
}
