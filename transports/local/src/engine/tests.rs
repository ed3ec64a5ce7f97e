pub fn count_selector_test() {}
