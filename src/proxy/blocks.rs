//! Gathers a large body in blocks of one size.
//!
//! Freed memory is not counted against the limit, but stays resident while its page is partly in
//! use. Blocks of one size are taken again by the next body, where those of many sizes pile up.

const BLOCK_BYTES: usize = 32 * 1024;

pub struct Blocks {
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
}

impl Blocks {
    pub fn starting_with(start: Vec<u8>) -> Self {
        Self {
            full: Vec::new(),
            last: start,
        }
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.last.len() >= BLOCK_BYTES {
                let next = Vec::with_capacity(BLOCK_BYTES);
                self.full.push(std::mem::replace(&mut self.last, next));
            }
            let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.last.len()));
            self.last.extend_from_slice(fitting);
            bytes = rest;
        }
    }

    pub fn join(mut self) -> Vec<u8> {
        if self.full.is_empty() {
            return self.last;
        }
        self.full.push(self.last);
        self.full.concat()
    }
}
