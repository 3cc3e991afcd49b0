testthat::test_check("stanvi")
