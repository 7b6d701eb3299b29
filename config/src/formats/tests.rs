use super::*;
use steadyd_policy::PrefixRange;
use steadyd_policy::rpki::Validity;
use steadyd_proto::Asn;

#[test]
fn every_form_of_a_prefix_list_gives_the_same_ranges() {
    let wanted = ["192.0.2.0/24", "10.0.0.0/8 le 24", "2001:db8::/32 ge 40 le 48"];
    let wanted = wanted.map(|text| text.parse::<PrefixRange>().unwrap());
    for text in [
        "# ours\n192.0.2.0/24\n\n  10.0.0.0/8{8,24} # old\n2001:DB8::/32 ge 40 le 48",
        "a = [\n    192.0.2.0/24,\n    10.0.0.0/8{8,24}\n];\ndefine b=[ 2001:db8::/32{40, 48} ] ;",
        "no ip prefix-list a\nip prefix-list a seq 1 permit 192.0.2.0/24\nip prefix-list a permit 10.0.0.0/8 le 24
         no ipv6 prefix-list a\nipv6 prefix-list a permit 2001:db8::/32 ge 40 le 48",
        "no prefix-set a\nprefix-set a\n 192.0.2.0/24,\n 10.0.0.0/8 le 24,\n 2001:db8::/32 ge 40 le 48\nend-set",
        r#"{ "a": [ { "prefix": "192.0.2.0\/24", "exact": true } ],
             "a": [ { "prefix": "10.0.0.0\/8", "exact": false, "less-equal": 24 } ] }
           { "b": [ { "prefix": "2001:db8::\/32", "exact": false, "greater-equal": 40, "less-equal": 48 } ] }"#,
    ] {
        assert_eq!(parse_prefix_list(text).unwrap(), wanted, "{text}");
    }
    for empty in [
        "",
        "a = [];",
        "{ \"a\": [\n] }",
        "no ip prefix-list a\n! empty\nip prefix-list a deny 0.0.0.0/0",
    ] {
        assert_eq!(parse_prefix_list(empty).unwrap(), [], "{empty}");
    }
}

#[test]
fn every_form_of_an_as_list_gives_the_same_numbers() {
    for text in [
        "1\nAS2\n3-4",
        "a = [\n 1, 2,\n 3..4\n];",
        r#"{"a": [1, 2, "AS3", 4]}"#,
        "no ip as-path access-list a\nip as-path access-list a permit ^1(_1)*$
         ip as-path access-list a permit ^1(_[0-9]+)*_(2|3|4)$",
    ] {
        assert!(parse_as_list(text).unwrap().into_iter().flatten().eq(1..=4), "{text}");
    }
    assert_eq!(parse_as_list("ip as-path access-list a deny .*").unwrap(), []);
}

#[test]
fn what_cannot_be_read_as_a_set_is_refused_with_its_line() {
    let of_prefixes = |text| parse_prefix_list(text).unwrap_err();
    let of_records = |text| parse_records(text).unwrap_err();
    for (fault, words) in [
        (of_prefixes("10.0.0.0/8\n10.0.0.1/8"), "host bits"),
        (of_prefixes("\n10.0.0.0/8, 11.0.0.0/8"), "not of the form"),
        (of_prefixes("a = [\n 10.0.0.0/8,"), "ends before"),
        (of_prefixes("\n10.0.0.0/8{4,8}"), "must keep 8 <="),
        (of_prefixes("\nip prefix-list a deny 10.0.0.0/8"), "only `permit`"),
        (
            of_prefixes(
                "ip prefix-list a deny 0.0.0.0/0 le 32\nip prefix-list a permit 10.0.0.0/8",
            ),
            "only `permit`",
        ),
        (of_prefixes("{\"a\": [\n{\"prefix\": \"10.0.0.0/8\", \"exact\": false}]}"), "contradict"),
        (of_prefixes("{\"a\": [\n{\"prefix\": \"10.0.0.0/8\", \"le\": 9}]}"), "unknown field"),
        (of_prefixes("{\"a\": [\n{\"prefix\": \"10.0"), "ends in the middle"),
        (parse_as_list("1\n1.10").unwrap_err(), "not an AS number"),
        (parse_as_list("\nip as-path access-list a permit _1_").unwrap_err(), "not one of"),
        (of_records("route 10.0.0.0/8 max 8 as 1;\nroute 11.0.0.0/8 max 8 as 64"), "cut off"),
        (of_records("\nroute 10.0.0.0/8 max 7 as 1;"), "from 8 to 32"),
        (of_records("{\"roas\": [\n{\"prefix\": \"10.0.0.0/8\", \"asn\": 1}]}"), "maxLength"),
        (of_records("{\"metadata\": {}\n}"), "roas"),
    ] {
        assert!(fault.line == 2 && fault.message.contains(words), "{words}: {fault:?}");
    }
    assert!(of_records("# nothing yet\n").message.contains("no record"));
}

#[test]
fn both_forms_of_records_say_the_same() {
    let lines =
        parse_records("# dn42\nroute 10.0.0.0/8 max 9 as 1; roa fd00::/8 max 64 as 0;").unwrap();
    let json = r#"{"roas": [{"asn": "AS1", "prefix": "10.0.0.0/8", "maxLength": 9, "expires": 1},
                            {"asn": 0, "prefix": "FD00::/8", "maxLength": 64}],
                   "aspas": [{"customer": "AS1", "providers": ["AS2"]}, {"customer_asid": 3, "providers": []}]}"#;
    let json = parse_records(json).unwrap();
    assert_eq!((&json.roas, json.aspas.count()), (&lines.roas, 2));
    assert_eq!(lines.roas.validity("10.0.0.0/9".parse().unwrap(), Asn::new(1)), Validity::Valid);
}
