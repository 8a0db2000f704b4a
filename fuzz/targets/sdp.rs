//! Gives the gateway a Local and a Remote descriptor, through the commands that read them.

#![no_main]

use tidegate_fuzz::{Records, Rig, SEPARATOR};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let (mut rig, mut sides) =
        (Rig::new(Records::new(), false).unwrap(), text.split(|&byte| byte == SEPARATOR));
    let [local, remote] = [(); 2].map(|()| sides.next().unwrap_or_default());
    let media = [b"L{", local, b"},R{", remote, b"}"].concat();
    rig.transact(
        &[
            b"C=${A=${M{O{MO=SR,RG=ON,tman/pol=OFF},",
            &media[..],
            b"},SA{rtp/*}},A=${M{O{MO=SR},",
            &media,
            b"}}}",
        ]
        .concat(),
    );
    rig.wind_up();
});
