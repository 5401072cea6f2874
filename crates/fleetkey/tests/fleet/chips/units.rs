//! A chip as a unit.

use super::*;
use crate::units::fleet;

#[test]
fn a_chip_takes_handovers_with_most_of_its_file_erased() {
    let (mut cast, mut maker) = fleet(1, 0);
    let [mut kept, revoked] = [0, 1].map(|unit| Chip::new(&cast.w, &maker.unit(unit), &[(5, 7)]));
    assert!(kept.sync(&cast.w).is_unit && revoked.sync(&cast.w).is_unit);
    kept.file.truncate(chip::Device::CHIP_FILE_KEPT);
    for (generation, revoke) in [(1, &[][..]), (2, &[1])] {
        maker.advance(&mut cast.w, revoke);
        assert_eq!(kept.sync(&cast.w).handover, Some(generation));
        cast.settle();
        kept.sync(&cast.w);
        assert!(kept.holds_key_of(&cast.grid));
    }
    assert_eq!(revoked.visit(&cast.w.relay).unwrap_err().code(), "unit-left-out");
    let id = cast.submit(BY_SEGMENT, 1);
    kept.sync(&cast.w);
    assert_eq!(integers(&fetched(&mut cast.grid, &cast.w, id).unwrap()), [[5, 1, 7]]);

    kept.stored.take();
    assert_eq!(kept.visit(&cast.w.relay).unwrap_err().code(), "truncated");
}
