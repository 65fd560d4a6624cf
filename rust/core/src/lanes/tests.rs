use super::{Isa, Lane};

fn sum<L: Lane>(x: L) -> f64 {
    x.lanes().iter().sum()
}

fn agrees_with_scalar_code<L: Lane>() {
    for step in -7000..7000 {
        let mut x = L::zero();
        for (lane, value) in x.lanes_mut().iter_mut().enumerate() {
            *value = f64::from(step) / 10.0 + lane as f64 / 81.0;
        }
        let (exp, ln) = (x.exp(), x.exp().ln());
        let (recip, root) = (exp.recip(), exp.inverse_root());
        for lane in 0..L::WIDTH {
            let (x, exp, ln) = (x.lanes()[lane], exp.lanes()[lane], ln.lanes()[lane]);
            assert!((exp / f64::exp(x) - 1.0).abs() < 2e-14, "exp({x})");
            assert!((ln - f64::ln(exp)).abs() < 1e-15 * (1.0 + x.abs()), "ln({exp})");
            assert!((recip.lanes()[lane] * exp - 1.0).abs() < 5e-16, "1 / {exp}");
            assert!((root.lanes()[lane] * exp.sqrt() - 1.0).abs() < 7e-16, "1 / √{exp}");
        }
    }
    let nan = L::splat(f64::NAN);
    for passed_on in [nan.exp(), nan.ln(), L::one().max(nan), L::one().min(nan)] {
        assert!(sum(passed_on).is_nan());
    }
    let mut last = L::zero();
    last.lanes_mut()[L::WIDTH - 1] = 1.0;
    assert!(L::zero().any_less(last) && L::zero().any_differs(last) && nan.any_differs(nan));
    assert!(!last.any_less(L::zero()) && !last.any_differs(last));
    assert_eq!(sum(L::zero().if_less(last, L::splat(3.0), L::zero())), 3.0);
    assert_eq!(sum(last.if_equal(L::one(), L::splat(3.0), L::zero())), 3.0);
    assert_eq!(sum(last.mul_add(L::splat(2.0), -last)), 1.0);
}

#[test]
fn every_available_lane_type_agrees_with_scalar_code() {
    for isa in Isa::available() {
        match isa {
            #[cfg(target_arch = "x86_64")]
            Isa::Avx512 => agrees_with_scalar_code::<super::x86::Avx512>(),
            #[cfg(target_arch = "x86_64")]
            Isa::Avx2 => agrees_with_scalar_code::<super::x86::Avx2>(),
            #[cfg(target_arch = "aarch64")]
            Isa::Neon => agrees_with_scalar_code::<super::neon::Neon>(),
            _ => agrees_with_scalar_code::<f64>(),
        }
    }
}
