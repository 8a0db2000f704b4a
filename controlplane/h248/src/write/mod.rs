//! Writes a tree as text, in the long or the compact form. It reads the tree and appends to a
//! buffer. `writer.rs` knows the two forms, and the other files know the grammar.

mod audit;
mod descriptor;
mod event;
mod message;
mod writer;

use writer::Writer;

use crate::ast::{Body, Header, Message, Transaction};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Form {
    /// Long keywords, one item a line.
    #[default]
    Pretty,
    /// Short keywords and no optional white space.
    Compact,
}

impl Message {
    /// SDP may hold any octet, so the text is bytes.
    pub fn to_text(&self, form: Form) -> Vec<u8> {
        let mut text = Vec::with_capacity(512);
        write_header(&self.header, form, &mut text);
        match &self.body {
            Body::Error(error) => Writer::new(&mut text, form).message_error(error),
            Body::Transactions(transactions) => {
                transactions.iter().for_each(|transaction| transaction.write(form, &mut text));
            }
        }
        text
    }
}

/// Appends a message header, to be followed by one or more [`Transaction::write`].
pub fn write_header(header: &Header, form: Form, text: &mut Vec<u8>) {
    Writer::new(text, form).header(header);
}

impl Transaction {
    /// Appends this transaction to a message.
    pub fn write(&self, form: Form, text: &mut Vec<u8>) {
        Writer::new(text, form).transaction(self);
    }
}
