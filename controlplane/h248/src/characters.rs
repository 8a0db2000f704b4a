//! The classes of characters in the text grammar (Annex B.2). The parser cuts words by them, and a
//! value is quoted if it has any character that is not a SafeChar.

const SAFE: u8 = 1;
const WORD: u8 = 2;
const SPACE: u8 = 4;

static CLASSES: [u8; 256] = {
    let mut classes = [0; 256];
    let mut index = 0;
    while index < 256 {
        classes[index] = match index as u8 {
            b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'_' => SAFE | WORD,
            b'+' | b'-' | b'&' | b'!' | b'/' | b'\'' | b'?' | b'@' | b'^' | b'`' => SAFE,
            b'~' | b'*' | b'$' | b'\\' | b'(' | b')' | b'%' | b'|' | b'.' => SAFE,
            b' ' | b'\t' | b'\r' | b'\n' => SPACE,
            _ => 0,
        };
        index += 1;
    }
    classes
};

pub(crate) fn is_safe_char(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & SAFE != 0
}

pub(crate) fn is_word_char(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & WORD != 0
}

pub(crate) fn is_space(byte: u8) -> bool {
    CLASSES[usize::from(byte)] & SPACE != 0
}
