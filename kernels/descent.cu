// The vectors of conjugate gradients, and the update that each prior fuses into its Kᵀ.

template <class T>
struct Descent {
    T *x, *r, *p;
    const T* diagonal;
    T ridge, alpha;

    // Steps along p at unknown i, given A p there. Returns its term of rᵀ Q r.
    __device__ T descend(int i, T product) const {
        const T residual = r[i] - alpha * product;
        x[i] += alpha * p[i];
        r[i] = residual;
        return diagonal[i] * residual * residual;
    }

    // The same for the unknowns u, where A p = pull + ridge p.
    __device__ T descend_whitened(int i, T pull) const { return descend(i, pull + ridge * p[i]); }
};
