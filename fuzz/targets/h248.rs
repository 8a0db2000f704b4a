//! Any text is parsed or refused, and what is parsed survives being written in either form.
#![no_main]

use tidegate_h248::{Form, parse, parse_partial};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let _ = (parse_partial(text), tidegate_h248::tpkt::unframe(text));
    if let Ok(message) = parse(text) {
        for form in [Form::Pretty, Form::Compact] {
            let written = message.to_text(form);
            let again = parse(&written)
                .unwrap_or_else(|error| panic!("{error}: {}", written.escape_ascii()));
            assert_eq!(again.to_text(form), written);
        }
    }
});
