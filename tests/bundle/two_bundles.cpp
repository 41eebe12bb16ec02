#include <iostream>

#include "bernoulli.h"
#include "gamma.h"

int main()
{
    const double u[] = {0, 0}, event = 1, time = 2;
    double first, second;
    const int failed = bernoulli_eval(1, 0, u, &event, nullptr, &first, nullptr, nullptr)
        || gamma_eval(1, 0, u, &time, nullptr, &second, nullptr, nullptr);
    std::cout << first << ' ' << second << '\n';
    return failed;
}
