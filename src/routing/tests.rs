//! The router against plain matching.

use super::*;

fn random_text(random: &mut fastrand::Rng, tokens: &[&str]) -> String {
    let count = random.usize(1..5);
    (0..count).map(|_| tokens[random.usize(..tokens.len())]).collect::<Vec<_>>().join(".")
}

#[test]
fn agrees_with_plain_matching_while_patterns_come_and_go() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut router = Router::new();
    let mut present: Vec<(String, u32)> = Vec::new();
    for target in 0..4000 {
        let pattern = random_text(&mut random, &["a", "b", "$c", "*", ">"]);
        if topic::check_pattern(&pattern).is_ok() {
            router.insert(&mut Selector::new(&pattern, "").unwrap(), target);
            present.push((pattern, target));
        }
        if random.bool() && !present.is_empty() {
            let (pattern, target) = present.remove(random.usize(..present.len()));
            router.remove(&Selector::new(&pattern, "").unwrap(), target);
        }
        let topic = random_text(&mut random, &["a", "b", "$c"]);
        let mut found = Vec::new();
        router.find(topic.as_bytes(), &mut found);
        found.sort_unstable();
        let matching = present.iter().filter(|(pattern, _)| topic::matches(pattern, &topic));
        assert_eq!(found, matching.map(|(_, target)| *target).collect::<Vec<_>>(), "{topic}");
    }
    present
        .iter()
        .for_each(|(pattern, target)| router.remove(&Selector::new(pattern, "").unwrap(), *target));
    assert!(router.literal.is_empty() && router.wildcard.is_empty());
}
