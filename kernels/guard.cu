// The guard of frim_gpu/law/guard.py, which says what it does. The host passes its constants.

struct Settings {
    double gain, leak, max_change, delay, scale, fit_warm_start, least_limit;
    double bias_gain, bias_leak, max_prediction, floor, dealiasing_gain, largest_offset;
};

struct Status {
    double closed, age, keep, calm, excess, level, residual, open_loop, sky, baseline, usual;
};

struct Guard {
    double decay, rate, excess, growth, trip_frames, swing, steady, working;
    int keep;

    __device__ bool trips(Status& s, double delay, double floor, double residual, double open,
                          double change) const {
        residual = fmax(residual, change / swing);
        s.residual = fmax(residual, decay * s.residual);
        s.open_loop = fmax(open, decay * s.open_loop);
        const double energy = fmin(s.residual, s.open_loop);
        if (s.baseline == 0) s.sky = s.baseline = s.open_loop, s.usual = energy;
        s.sky += rate * (s.open_loop - s.sky);
        s.usual += rate / 2 * (energy - s.usual);
        const double limit = excess * fmax(s.baseline, floor);
        if (energy > limit) {
            s.excess += fmin(residual, open) > limit;
            if (s.level == 0) s.level = energy;
            return energy > growth * s.level || s.excess > fmin(s.calm + delay + 2, trip_frames);
        }
        s.excess = s.level = 0;
        if (energy <= steady * s.usual) {
            s.calm += 1;
            s.keep = ((long long)s.calm & keep - 1) == 0;  // It is a power of two.
            if (working * s.residual < s.open_loop || s.sky < s.baseline) s.baseline = s.sky;
        }
        return false;
    }
};
