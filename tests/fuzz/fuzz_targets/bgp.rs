//! Any message is decoded or refused, and any route that comes out can be passed on unchanged.
#![no_main]

use steadyd_proto::{EncodedAttributes, Encoding, Message, Packer, PerFamily};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [flags, kind, body @ ..] = data else { return };
    let mut encoding = Encoding::MODERN;
    encoding.four_byte_as = flags & 1 == 0;
    encoding.add_path = PerFamily::from_fn(|_| flags & 2 != 0);
    let wire =
        [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind % 6], body].concat();
    let update = match Message::decode(&wire, encoding) {
        Ok(Some((Message::Update(update), _))) => update,
        Ok(Some((Message::Notification(notification), _))) | Err(notification) => {
            return assert!(!notification.to_string().contains(char::is_control));
        }
        _ => return,
    };
    for route in update.announced.iter().filter(|route| !route.prefixes.is_empty()) {
        let mut wire = Vec::new();
        let encoded = EncodedAttributes::new(&route.attributes, encoding.four_byte_as);
        Packer::new(&mut wire, encoding).announce(
            &encoded,
            route.next_hop,
            route.prefixes.iter().copied(),
        );
        let Ok(Some((Message::Update(again), _))) = Message::decode(&wire, encoding) else {
            panic!("unreadable")
        };
        assert_eq!(again.announced.first(), Some(route));
    }
});
