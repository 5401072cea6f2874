//! Frames on a serial line: a kind, a sequence number, data and a CRC-32, between SLIP's marks.

use std::io::{self, BufRead, Read as _, Write};

const END: u8 = 0xc0;
const ESCAPE: u8 = 0xdb;
const ESCAPED_END: u8 = 0xdc;
const ESCAPED_ESCAPE: u8 = 0xdd;

/// The most data in a frame.
pub const MAX_DATA: usize = 256;
/// The longest frame, with every byte escaped, and its mark.
const MAX_ENCODED: usize = 2 * (1 + 4 + MAX_DATA + 4) + 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: u8,
    pub sequence: [u8; 4],
    pub data: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Heard {
    Whole(Frame),
    Garbled,
    Closed,
}

impl Frame {
    pub fn read(line: &mut impl BufRead) -> io::Result<Heard> {
        loop {
            let mut encoded = Vec::new();
            line.take(MAX_ENCODED as u64).read_until(END, &mut encoded)?;
            match encoded.split_last() {
                None => return Ok(Heard::Closed),
                Some((&END, [])) => {}
                Some((&END, body)) => return Ok(decode(body).map_or(Heard::Garbled, Heard::Whole)),
                Some(_) => return Ok(Heard::Garbled),
            }
        }
    }

    pub fn write(&self, line: &mut impl Write) -> io::Result<()> {
        let mut plain = [&[self.kind][..], &self.sequence, &self.data].concat();
        plain.extend(crc32fast::hash(&plain).to_le_bytes());
        let mut encoded = vec![END];
        for byte in plain {
            match byte {
                END => encoded.extend([ESCAPE, ESCAPED_END]),
                ESCAPE => encoded.extend([ESCAPE, ESCAPED_ESCAPE]),
                _ => encoded.push(byte),
            }
        }
        encoded.push(END);
        line.write_all(&encoded).and_then(|()| line.flush())
    }
}

fn decode(encoded: &[u8]) -> Option<Frame> {
    let (mut bytes, mut plain) = (encoded.iter().copied(), Vec::new());
    while let Some(byte) = bytes.next() {
        plain.push(match byte {
            ESCAPE => match bytes.next()? {
                ESCAPED_END => END,
                ESCAPED_ESCAPE => ESCAPE,
                _ => return None,
            },
            _ => byte,
        });
    }
    let (checked, crc) = plain.split_last_chunk()?;
    let (&[kind, ref sequence @ ..], data) = checked.split_first_chunk::<5>()?;
    let is_whole = crc32fast::hash(checked).to_le_bytes() == *crc && data.len() <= MAX_DATA;
    is_whole.then(|| Frame { kind, sequence: *sequence, data: data.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_with_any_bit_flipped_is_not_taken_and_the_next_is() {
        let frame = Frame { kind: b'M', sequence: [END, ESCAPE, 0, 1], data: (0..=255).collect() };
        let mut sent = Vec::new();
        frame.write(&mut sent).unwrap();
        for bit in 8..8 * (sent.len() - 1) {
            let mut stream = sent.repeat(2);
            stream[bit / 8] ^= 1 << (bit % 8);
            let mut line = &stream[..];
            let heard = std::iter::repeat_with(|| Frame::read(&mut line).unwrap());
            let mut heard: Vec<_> = heard.take_while(|one| *one != Heard::Closed).collect();
            assert_eq!(heard.pop(), Some(Heard::Whole(frame.clone())));
            assert!(!heard.is_empty() && heard.iter().all(|one| *one == Heard::Garbled));
        }
    }
}
