//! Guesses what a wrong word was meant to be.

/// The known word that `wrong` is most likely a slip for.
pub fn nearest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The bounds keep a huge file of wrong names from costing quadratic time.
    let wrong = wrong.get(..wrong.floor_char_boundary(64))?.to_lowercase();
    let close = known.into_iter().take(500).filter(|word| word.len() <= 64);
    let scored = close.map(|word| (strsim::osa_distance(&wrong, &word.to_lowercase()), word));
    scored.min().filter(|(distance, _)| *distance <= wrong.len().div_ceil(3)).map(|(_, word)| word)
}
