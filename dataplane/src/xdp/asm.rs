//! Just enough of a BPF assembler (RFC 9669) to write short programs with named instructions. It
//! only produces the instructions; `bpf` loads them.

use std::os::fd::{AsFd, AsRawFd};

use hashbrown::HashMap;

use super::bpf::Map;

/// R0 is the result, R1 to R5 are arguments, R6 to R9 survive calls.
#[derive(Clone, Copy)]
pub enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    R7,
    R8,
    R9,
    /// R10, the top of the stack.
    Stack,
}

#[derive(Clone, Copy)]
pub enum Width {
    U32 = 0x00,
    U16 = 0x08,
    U8 = 0x10,
    U64 = 0x18,
}

/// Comparisons are unsigned.
#[derive(Clone, Copy)]
pub enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AnyBitOf = 0x40,
    Unequal = 0x50,
    Below = 0xa0,
}

/// A register, or a constant.
pub trait Operand: Copy {
    /// The opcode's source bit, the source register and the immediate.
    fn encode(self) -> (u8, u8, i32);
}

impl Operand for Register {
    fn encode(self) -> (u8, u8, i32) {
        (0x08, self as u8, 0)
    }
}

impl Operand for i32 {
    fn encode(self) -> (u8, u8, i32) {
        (0, 0, self)
    }
}

const ALU64: u8 = 0x07;
const JUMP: u8 = 0x05;
const JUMP32: u8 = 0x06;

#[derive(Default)]
pub struct Assembler {
    code: Vec<[u8; 8]>,
    labels: HashMap<String, usize>,
    jumps: Vec<(usize, String)>,
}

impl Assembler {
    fn emit(
        &mut self,
        opcode: u8,
        destination: u8,
        source: u8,
        offset: i16,
        immediate: i32,
    ) -> &mut Self {
        let registers = if cfg!(target_endian = "little") {
            (source << 4) | destination
        } else {
            (destination << 4) | source
        };
        let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), immediate.to_ne_bytes());
        self.code.push([opcode, registers, a, b, c, d, e, f]);
        self
    }

    fn operate(&mut self, opcode: u8, register: Register, operand: impl Operand) -> &mut Self {
        let (source_bit, source, immediate) = operand.encode();
        self.emit(opcode | source_bit, register as u8, source, 0, immediate)
    }

    pub fn set(&mut self, register: Register, value: impl Operand) -> &mut Self {
        self.operate(ALU64 | 0xb0, register, value)
    }

    pub fn add(&mut self, register: Register, value: impl Operand) -> &mut Self {
        self.operate(ALU64, register, value)
    }

    pub fn and(&mut self, register: Register, mask: i32) -> &mut Self {
        self.operate(ALU64 | 0x50, register, mask)
    }

    pub(crate) fn shift_left(&mut self, register: Register, bits: i32) -> &mut Self {
        self.operate(ALU64 | 0x60, register, bits)
    }

    pub(crate) fn shift_right(&mut self, register: Register, bits: impl Operand) -> &mut Self {
        self.operate(ALU64 | 0x70, register, bits)
    }

    /// Turns 16 bits in network order into a number.
    pub(crate) fn swap_network_u16(&mut self, register: Register) -> &mut Self {
        self.emit(0xdc, register as u8, 0, 0, 16)
    }

    pub fn load(
        &mut self,
        register: Register,
        width: Width,
        base: Register,
        offset: i16,
    ) -> &mut Self {
        self.emit(0x61 | width as u8, register as u8, base as u8, offset, 0)
    }

    pub fn store(
        &mut self,
        base: Register,
        offset: i16,
        width: Width,
        value: Register,
    ) -> &mut Self {
        self.emit(0x63 | width as u8, base as u8, value as u8, offset, 0)
    }

    pub(crate) fn set_map(&mut self, register: Register, map: impl AsFd) -> &mut Self {
        self.emit(0x18, register as u8, 1, 0, map.as_fd().as_raw_fd()).emit(0, 0, 0, 0, 0)
    }

    /// Points `register` at the value of a [`Map::array`] of one element.
    pub(super) fn set_value_address(&mut self, register: Register, map: &Map) -> &mut Self {
        self.emit(0x18, register as u8, 2, 0, map.as_fd().as_raw_fd()).emit(0, 0, 0, 0, 0)
    }

    /// Atomically adds 1 to a [`Map::array`] of one element. Spoils R1 and R2.
    pub fn increment(&mut self, counter: &Map) -> &mut Self {
        let (pointer, one) = (Register::R1 as u8, Register::R2);
        self.set_value_address(Register::R1, counter);
        self.set(one, 1).emit(0xdb, pointer, one as u8, 0, 0)
    }

    pub fn call(&mut self, helper: i32) -> &mut Self {
        self.emit(JUMP | 0x80, 0, 0, 0, helper)
    }

    /// Returns R0.
    pub fn exit(&mut self) -> &mut Self {
        self.emit(JUMP | 0x90, 0, 0, 0, 0)
    }

    pub fn label(&mut self, name: &str) -> &mut Self {
        self.labels.insert(name.to_owned(), self.code.len());
        self
    }

    fn aim(&mut self, label: &str) -> &mut Self {
        self.jumps.push((self.code.len(), label.to_owned()));
        self
    }

    pub(crate) fn jump(&mut self, label: &str) -> &mut Self {
        self.aim(label).emit(JUMP, 0, 0, 0, 0)
    }

    pub fn jump_if(
        &mut self,
        register: Register,
        condition: Condition,
        value: impl Operand,
        label: &str,
    ) -> &mut Self {
        self.aim(label).operate(JUMP | condition as u8, register, value)
    }

    /// Compares the low 32 bits with bytes as they lie in a packet.
    pub fn jump_unless_bytes<const N: usize>(
        &mut self,
        register: Register,
        bytes: [u8; N],
        label: &str,
    ) -> &mut Self {
        self.aim(label).operate(JUMP32 | Condition::Unequal as u8, register, as_loaded(bytes))
    }

    /// Jumps to `label` unless `length` bytes from `start` lie before `end`. Spoils R4.
    pub fn need_bytes(
        &mut self,
        start: Register,
        length: i32,
        end: Register,
        label: &str,
    ) -> &mut Self {
        self.set(Register::R4, start).add(Register::R4, length).jump_if(
            Register::R4,
            Condition::Above,
            end,
            label,
        )
    }

    /// Panics on a label that was never placed, which is a mistake in the program's source.
    pub fn finish(mut self) -> Vec<[u8; 8]> {
        for (at, label) in &self.jumps {
            let distance = self.labels[label] as isize - *at as isize - 1;
            self.code[*at][2..4].copy_from_slice(&(distance as i16).to_ne_bytes());
        }
        self.code
    }
}

/// What a load of these 1, 2 or 4 bytes puts in a register.
pub(super) fn as_loaded<const N: usize>(bytes: [u8; N]) -> i32 {
    let mut word = [0; 4];
    let at = if cfg!(target_endian = "little") { 0 } else { 4 - N };
    word[at..at + N].copy_from_slice(&bytes);
    i32::from_ne_bytes(word)
}
